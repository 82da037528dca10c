import { forEachVersion } from '../../codec/version.js'
import { PactError } from '../../errors.js'
import { hashOfVersion } from '../../objects/key-hash.js'
import type { HashedVersion, ObjectMap } from '../../objects/object-map.js'
import {
  committedBy,
  readSetBytes,
  type Bookkeeping,
  type Entry,
  type PositionEntry,
  type PreparedTransaction,
} from '../entry.js'
import { entriesIn, preparedOf, type Writes } from '../files/entry-codec.js'
import type { Tip } from '../files/frame.js'
import { IntentionsList } from '../intentions-list.js'
import type { Batch } from '../recovery-manager.js'

/** A copy of a follower's state, from which a recovery can go on. It is the log up to `tip`. */
export interface FollowedCopy {
  readonly storeId: Buffer
  readonly generation: number
  readonly tip: Tip
  readonly state: LogState
}

/** All that a log holds, kept in memory, with an estimate of the space that it needs on disk. */
export class LogState {
  readonly bookkeeping: Bookkeeping
  readonly #objects: ObjectMap
  /** About how much of a new log the in-doubt transactions and the metadata would take. */
  #bookkeepingBytes = 0
  /** Set once a batch has been only partly applied. */
  #failure: PactError | undefined

  constructor(objects: ObjectMap, bookkeeping: Bookkeeping) {
    this.#objects = objects
    this.bookkeeping = bookkeeping
    const { metadata, inDoubt } = bookkeeping
    for (const [id, text] of metadata) this.#bookkeepingBytes += sizeOfMetadata(id, text)
    for (const prepared of inDoubt.values()) this.#bookkeepingBytes += sizeOfPrepared(prepared)
  }

  get objects(): ObjectMap {
    if (this.#failure !== undefined) throw this.#failure
    return this.#objects
  }

  /** About how long a new log would be. */
  get liveBytes(): number {
    return this.#objects.bytes + this.#bookkeepingBytes
  }

  /** Takes in a batch that has been saved. */
  apply({ entries, versions }: Batch): void {
    this.#apply(versions.values(), entries)
  }

  /**
   * Takes in a batch from its frame, and returns its position and the writes of each commit. Nothing
   * changes until all of the frame has been decoded.
   */
  replay(frame: Buffer): { position: PositionEntry | undefined; commits: Writes[] } {
    const { bookkeeping } = this
    const commits: Writes[] = []
    const others: Entry[] = []
    const shapes = []
    let position: PositionEntry | undefined
    for (const { entry } of entriesIn(frame)) {
      if (entry.kind === 'position') position = entry
      else if (entry.kind === 'shapes') shapes.push(entry)
      else if (entry.kind === 'commit') {
        if (entry.start < entry.end) commits.push(entry)
      } else if (entry.kind === 'prepare')
        others.push({ kind: 'prepare', prepared: preparedOf(entry) })
      else if (entry.kind === 'decide') {
        const prepared = bookkeeping.inDoubt.get(entry.id)
        if (prepared === undefined) throw new Error('a prepared entry is missing')
        const decision = { kind: 'decide', prepared, outcome: entry.outcome } as const
        others.push(decision)
        if (committedBy(decision) !== undefined) commits.push(prepared.intentions)
      } else others.push(entry)
    }
    const versions = versionsIn(commits)

    for (const entry of shapes) bookkeeping.apply(entry)
    this.#apply(versions, others)
    if (position !== undefined) bookkeeping.apply(position)
    return { position, commits }
  }

  /** Returns the same state, after which each can change without the other. */
  copy(): LogState {
    return new LogState(this.objects.copy(), this.bookkeeping.copy())
  }

  /**
   * This fails only if memory runs out. Half a batch must not be shown, so all reads of objects fail
   * from then on.
   */
  #apply(versions: readonly HashedVersion[], entries: readonly Entry[]): void {
    try {
      this.#objects.apply(versions)
    } catch (cause) {
      const message = 'The store ran out of memory. Close it, and open it again with more.'
      this.#failure = new PactError('PACT_LIMIT', message, { cause })
      throw this.#failure
    }
    for (const entry of entries) {
      if (entry.kind === 'commit') continue
      this.#bookkeepingBytes += this.#growthBy(entry)
      this.bookkeeping.apply(entry)
    }
  }

  #growthBy(entry: Exclude<Entry, { kind: 'commit' }>): number {
    if (entry.kind === 'prepare') return sizeOfPrepared(entry.prepared)
    if (entry.kind === 'decide') return -sizeOfPrepared(entry.prepared)
    if (entry.kind !== 'metadata') return 0
    const { id, text } = entry
    return sizeOfMetadata(id, text) - sizeOfMetadata(id, this.bookkeeping.metadata.get(id))
  }
}

/** Lists the versions of some commits in order, and leaves them where they lie. */
function versionsIn(commits: readonly Writes[]): HashedVersion[] {
  const versions: HashedVersion[] = []
  const add = (bytes: Buffer, at: number): void => {
    versions.push({ bytes, at, key: undefined, hash: hashOfVersion(bytes, at) })
  }
  for (const writes of commits) {
    if (writes instanceof IntentionsList)
      for (const { bytes, at } of writes.values()) add(bytes, at)
    else forEachVersion(writes.bytes, writes.start, writes.end, add)
  }
  return versions
}

function sizeOfMetadata(id: string, text: string | undefined): number {
  return text === undefined ? 0 : 64 + id.length + Buffer.byteLength(text)
}

/** Returns an upper bound on the size of a prepare record in a frame of its own. */
function sizeOfPrepared({ id, intentions, reads, participant }: PreparedTransaction): number {
  const nodes = participant === undefined ? 0 : 2 + participant.others.length
  return 96 + 128 * nodes + Buffer.byteLength(id) + intentions.bytes + readSetBytes(reads)
}
