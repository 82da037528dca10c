import { randomInt } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { sleep, systemClock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { diagnosed, PactError, quote } from '../../errors.js'
import type { DirectoryLock } from '../disk.js'
import { MAX_SOCKET_PATH, probe, takeGuard, type Guard } from './guard.js'
import { describeHolder, THIS_PROCESS } from './holder.js'
import {
  GRACE_MS,
  isRenewed,
  Lease,
  looksFresh,
  readHolder,
  removeLease,
  TRUST_MS,
} from './lease.js'
import { lockFilesAmong, type LockFile } from './lock-names.js'

// The lock that allows one writer in a directory. It has two parts:
//
// - A guard (`guard.ts`) is held by the kernel, so it is exact, and free the moment its writer
//   dies. But it excludes only the writers of one scope, such as one host and mount.
// - A lease (`lease.ts`) is a directory entry that its writer keeps renewing. All writers can see
//   it, but it takes seconds to tell that its writer is dead.
//
// A contender takes the guard, creates its lease, and then lists the other leases. It wins if each
// of their writers is known to be dead: because the guard proves it, or because the lease was
// watched and not renewed.
//
// Two contenders cannot both win, because the later to create its lease sees the earlier. A
// contender that does not win removes its lease and releases its guard before it watches or gives
// up, so the last one left always wins.

const MAX_ROUNDS = 50
/** How many rounds to wait for the owner of a busy guard to write the record that names it. */
const ROUNDS_FOR_A_RECORD = 8
const UNKNOWN_LOCAL_HOLDER = 'this or another process'
const UNKNOWN_REMOTE_HOLDER = 'a process on another host, or behind another mount'

/** The lock, or a description of its holder for the error message. */
type Outcome = DirectoryLock | string

/** The attempts under way in this thread, by directory. */
const attempts = new Map<string, Promise<Outcome>>()

/**
 * Takes the writer's lock, or rejects with `PACT_LOCKED`. Concurrent callers in one thread share
 * one attempt, so that they do not all contend with each other. At most one of them gets the lock.
 */
export async function lockDirectory(directory: string): Promise<DirectoryLock> {
  // An attempt that began before this call may have seen a holder that has left since.
  await attempts.get(directory)?.catch(ignore)
  const shared = attempts.get(directory)
  if (shared !== undefined) {
    const outcome = await shared
    throw locked(directory, typeof outcome === 'string' ? outcome : THIS_PROCESS)
  }
  const attempt = new LockAttempt(directory).run().finally(() => attempts.delete(directory))
  attempts.set(directory, attempt)
  const outcome = await attempt
  if (typeof outcome === 'string') throw locked(directory, outcome)
  return outcome
}

/** Names the process whose lease is in a directory, for a message. It may be dead. Never rejects. */
export async function describeWriter(directory: string): Promise<string | undefined> {
  for (const { ending, fileName } of lockFilesAmong(await readdir(directory).catch(() => []))) {
    if (ending !== 'lease') continue
    const holder = await readHolder(join(directory, fileName)).catch(() => undefined)
    return holder === undefined ? 'another process' : describeHolder(holder)
  }
  return undefined
}

/**
 * Guesses whether a living writer has the lock, without contending for it. The guard's socket tells
 * at once. Without one, a dead writer's lease takes some seconds to go stale.
 */
export async function seemsLocked(directory: string): Promise<boolean> {
  for (const { ending, fileName, stem } of lockFilesAmong(await readdir(directory))) {
    if (ending !== 'lease') continue
    const socket = join(directory, `${stem}.sock`)
    const answer = Buffer.byteLength(socket) > MAX_SOCKET_PATH ? 'unreachable' : await probe(socket)
    if (answer === 'live') return true
    if (answer === 'unreachable' && (await looksFresh(join(directory, fileName)))) return true
  }
  return false
}

function locked(directory: string, holder: string): PactError {
  const problem = `${quote(directory)} is open for writing in ${holder}.`
  const message = `${problem} Close it there first, or use readOnly: true for a view of it as it is now. To write from several processes, give each of them shared: true.`
  return diagnosed(new PactError('PACT_LOCKED', message), { problem, remedy: 'stop-other-writer' })
}

/** The leases that kept a contender from winning. */
interface Rivals {
  readonly leases: readonly LockFile[]
  /**
   * When the contender's own lease was created, just before the listing, by the file server's
   * clock.
   */
  readonly serverTime: number
}

/**
 * One attempt to take the lock, in rounds with a random pause between them. A method that resolves
 * with `undefined` asks for another round.
 */
class LockAttempt {
  readonly #directory: string
  /** The stems of the leases that were watched, and not renewed. */
  readonly #stale = new Set<string>()
  /** How often each owner of the guard was found before it had recorded who it is, by its stem. */
  readonly #roundsWithoutRecord = new Map<string | undefined, number>()

  constructor(directory: string) {
    this.#directory = directory
  }

  async run(): Promise<Outcome> {
    for (let round = 1; round <= MAX_ROUNDS; round++) {
      const outcome = await this.#runRound()
      if (outcome !== undefined) return outcome
      await sleep(systemClock, 5 + randomInt(10 * round))
    }
    return UNKNOWN_LOCAL_HOLDER
  }

  async #runRound(): Promise<Outcome | undefined> {
    const guard = await takeGuard(this.#directory)
    if (guard.kind === 'collision') return undefined
    if (guard.kind === 'busy') return this.#nameGuardOwner(guard.stem)
    const result = await this.#contendByLease(guard)
    return result instanceof HeldLock ? result : this.#watch(result)
  }

  /**
   * Describes the process that has the guard. An owner without a record is still contending, or
   * runs an earlier version of pactdb.
   */
  async #nameGuardOwner(stem: string | undefined): Promise<string | undefined> {
    for (const file of await this.#listFiles()) {
      if (file.ending !== 'lease' || (stem !== undefined && file.stem !== stem)) continue
      const holder = await readHolder(this.#pathOf(file))
      if (holder !== undefined) return describeHolder(holder)
    }
    const rounds = (this.#roundsWithoutRecord.get(stem) ?? 0) + 1
    this.#roundsWithoutRecord.set(stem, rounds)
    return rounds < ROUNDS_FOR_A_RECORD ? undefined : UNKNOWN_LOCAL_HOLDER
  }

  /**
   * Creates a lease, and wins unless another lease may be alive. If it does not win, it releases
   * the lease and the guard.
   */
  async #contendByLease(guard: Guard): Promise<HeldLock | Rivals> {
    let lease: Lease | undefined
    let lock: HeldLock | undefined
    try {
      lease = await Lease.create(join(this.#directory, `${guard.name.stem}.lease`))
      const serverTime = await lease.createdAt()
      const others = (await this.#listFiles()).filter(({ stem }) => stem !== guard.name.stem)
      const unproven = others.filter((file) => file.ending === 'lease' && !guard.provesDead(file))
      const leases = unproven.filter(({ stem }) => !this.#stale.has(stem))
      if (leases.length > 0 || !guard.isIntact()) return { leases, serverTime }

      const won = new HeldLock(this.#directory, guard, lease)
      await this.#removeDead(others)
      await lease.hold(() => won.forceRecheck())
      if (unproven.length > 0) await sleep(systemClock, GRACE_MS)
      lock = won
      return lock
    } finally {
      if (lock === undefined) {
        await lease?.release()
        await guard.release()
      }
    }
  }

  /**
   * Removes the lock files of dead writers. The leases go first, because a dead writer's socket is
   * the proof that its lease is void.
   */
  async #removeDead(files: readonly LockFile[]): Promise<void> {
    for (const file of files) if (file.ending === 'lease') await removeLease(this.#pathOf(file))
    for (const file of files.filter(({ ending }) => ending !== 'lease')) {
      await rm(this.#pathOf(file), { recursive: true, force: true }).catch(ignore)
    }
  }

  /**
   * Watches the rival leases. Describes the holder of one that is renewed, or else marks them all
   * as stale.
   */
  async #watch({ leases, serverTime }: Rivals): Promise<string | undefined> {
    const renewed = await Promise.all(
      leases.map((lease) => isRenewed(this.#pathOf(lease), serverTime)),
    )
    const live = leases.find((_, i) => renewed[i])
    if (live === undefined) {
      for (const { stem } of leases) this.#stale.add(stem)
      return undefined
    }
    const holder = await readHolder(this.#pathOf(live))
    return holder === undefined ? UNKNOWN_REMOTE_HOLDER : describeHolder(holder)
  }

  async #listFiles(): Promise<LockFile[]> {
    return lockFilesAmong(await readdir(this.#directory))
  }

  #pathOf({ fileName }: LockFile): string {
    return join(this.#directory, fileName)
  }
}

/** The winner's lock, which can tell whether it is still in force. */
class HeldLock implements DirectoryLock {
  readonly #directory: string
  readonly #guard: Guard
  readonly #lease: Lease
  /**
   * When the lock was last found intact. This uses the wall clock, which may jump, but unlike the
   * monotonic clock counts the time that the machine was suspended.
   */
  #confirmedAt = -Infinity
  #releasing: Promise<void> | undefined

  constructor(directory: string, guard: Guard, lease: Lease) {
    this.#directory = directory
    this.#guard = guard
    this.#lease = lease
  }

  lost(lookAfresh = false): PactError | undefined {
    const now = Date.now()
    const age = now - this.#confirmedAt
    if (!lookAfresh && age >= 0 && age < TRUST_MS) return undefined
    if (this.#guard.isIntact() && this.#lease.confirm()) {
      this.#confirmedAt = now
      return undefined
    }
    this.forceRecheck()
    const directory = quote(this.#directory)
    const cause = existsSync(this.#directory)
      ? `The lock on ${directory} was moved, removed or taken over by another writer`
      : `The directory ${directory}, or a link on the way to it, was moved or removed`
    return new PactError(
      'PACT_LOCKED',
      `${cause}, so this process may no longer write there. Close the store and open it again.`,
    )
  }

  /**
   * Checking the lease is enough: while it exists, a contender with no proof of this writer's death
   * must watch it.
   */
  isInPlace(): boolean {
    return this.#lease.exists()
  }

  /** Makes the next `lost()` check the files, even if fake timers have stopped the wall clock. */
  forceRecheck(): void {
    this.#confirmedAt = -Infinity
  }

  release(): Promise<void> {
    return (this.#releasing ??= this.#lease.release().then(() => this.#guard.release()))
  }
}
