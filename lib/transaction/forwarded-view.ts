import { successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { CurrentObjects, Cursor, FrozenObjects } from '../objects/objects.js'
import type { ReadSet } from '../recovery/entry.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import type { Position } from '../recovery/position.js'
import { finished } from './failures.js'
import type { WrittenVersion } from './forwarding.js'
import { unlessDeleted, type SharedVersions } from './tentative-versions.js'

/** What forwarded transactions read of the state that their process follows. */
export interface FollowedObjects {
  readonly objects: CurrentObjects
  readonly position: Position
  /** Catches up, unless that has been done in this callback of the event loop. */
  refresh(): void
}

/** A snapshot that all attempts at one position share. */
export interface SharedSnapshot {
  readonly objects: FrozenObjects
  readonly position: Position
  /** The follower's objects that it was taken of, and their revision at that time. */
  readonly source: CurrentObjects
  readonly revision: number | undefined
  users: number
}

/** Hands out snapshots of a follower, and releases each when its last user has. */
export class SnapshotPool {
  readonly #follower: FollowedObjects
  #newest: SharedSnapshot | undefined

  constructor(follower: FollowedObjects) {
    this.#follower = follower
  }

  acquire(): SharedSnapshot {
    this.#follower.refresh()
    const { objects, position } = this.#follower
    if (this.#newest?.position !== position) {
      const { revision } = objects
      this.#newest = { objects: objects.snapshot(), position, source: objects, revision, users: 0 }
    }
    this.#newest.users++
    return this.#newest
  }

  release(snapshot: SharedSnapshot): void {
    if (--snapshot.users > 0) return
    if (snapshot === this.#newest) this.#newest = undefined
    snapshot.objects.release?.()
  }

  /**
   * Reads a snapshot, through the follower's faster index while that shows the same state. The
   * position cannot tell, because a catch-up that fails may have moved only the objects.
   */
  get(snapshot: SharedSnapshot, key: Key, hash: number | undefined): Version | undefined {
    const { objects } = this.#follower
    const isSame = objects === snapshot.source && objects.revision === snapshot.revision
    return (isSame ? objects : snapshot.objects).get(key, hash)
  }
}

/**
 * The committed versions that one forwarded attempt sees: a snapshot, and over it the versions that
 * came with its locks. Those take the place that the commit queue has for a local transaction.
 */
export class ForwardedView implements SharedVersions {
  readonly durable: SharedVersions['durable'] = { objects: this }
  readonly queue: SharedVersions['queue'] = this
  /** Counts the changes of snapshot, each of which ends the cursors on the one before. */
  revision = 0
  readonly #pool: SnapshotPool
  #snapshot: SharedSnapshot | undefined
  #granted: IntentionsList | undefined
  /** The keys in `#granted` for which the snapshot is to be read instead. */
  #superseded: Set<Key> | undefined
  #isReleased = false

  constructor(pool: SnapshotPool) {
    this.#pool = pool
  }

  /** Returns the snapshot, and takes one if there is none yet. */
  ensureSnapshot(): SharedSnapshot {
    if (this.#isReleased) throw finished()
    return (this.#snapshot ??= this.#pool.acquire())
  }

  /** The snapshot's position, if anything has been read from one. */
  get position(): Position | undefined {
    return this.#snapshot?.position
  }

  get(key: Key, hash?: number): Version | undefined {
    const granted = this.#superseded?.has(key) ? undefined : this.#granted?.get(key, hash)
    return granted ? unlessDeleted(granted) : this.#pool.get(this.ensureSnapshot(), key, hash)
  }

  count(range: KeyRange): number {
    return this.ensureSnapshot().objects.count(range)
  }

  cursor(range: KeyRange, reverse: boolean, keysOnly?: boolean): Cursor {
    return this.ensureSnapshot().objects.cursor(range, reverse, keysOnly)
  }

  /** Finds no queued batch, since it is the owner that waits for those. */
  find(): undefined {
    return undefined
  }

  firstKey(range: KeyRange, reverse: boolean): Key | undefined {
    return this.#granted?.firstKey(range, reverse)
  }

  /** Takes in versions of keys that the attempt has locked. */
  add(versions: readonly WrittenVersion[]): void {
    for (const version of versions) {
      ;(this.#granted ??= new IntentionsList()).write(version.key, version)
      this.#superseded?.delete(version.key)
    }
  }

  /**
   * Makes these keys and ranges read from the snapshot. An earlier grant's versions of them may be
   * stale, if they came for a subtransaction that has since lost its locks.
   */
  supersede({ keys, ranges }: ReadSet): void {
    if (this.#granted === undefined) return
    const superseded = (this.#superseded ??= new Set())
    for (const key of keys) superseded.add(key)
    for (const { from, to } of ranges) {
      let key = this.firstKey({ from, to }, false)
      for (; key !== undefined; key = this.firstKey({ from: successor(key), to }, false))
        superseded.add(key)
    }
  }

  /** Takes over the caller's use of a snapshot, and moves on to it if it is newer. */
  advanceTo(snapshot: SharedSnapshot): void {
    const old = this.#snapshot
    const isNewer = !this.#isReleased && (!old || snapshot.position.number > old.position.number)
    if (!isNewer) return this.#pool.release(snapshot)
    this.#snapshot = snapshot
    this.revision++
    if (old !== undefined) this.#pool.release(old)
  }

  release(): void {
    if (this.#isReleased) return
    this.#isReleased = true
    if (this.#snapshot !== undefined) this.#pool.release(this.#snapshot)
  }
}
