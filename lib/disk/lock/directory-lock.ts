import { randomInt } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { sleep, systemClock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { diagnosed, PactError, quote } from '../../errors.js'
import type { DirectoryLock } from '../disk.js'
import type { Guard } from './guard.js'
import { describeHolder, THIS_PROCESS } from './holder.js'
import { GRACE_MS, isRenewed, Lease, readHolder, removeLease, TRUST_MS } from './lease.js'
import { lockFilesAmong, type LockFile } from './lock-names.js'
import { takeGuard } from './take-guard.js'

// The writer's lock has two parts. A guard is held by the kernel, so it is exact and instant, but
// it reaches only the writers of one scope. A lease reaches all writers, and needs time.
//
// A contender takes the guard, shows its lease, and then lists the others. It wins if each of them
// is known to be dead: by the guard, or because it was watched and stood still. Of two contenders,
// the later to show sees the earlier, so both cannot win. A contender that does not win withdraws
// before it watches or gives up, so the last one left always does.

const MOST_ROUNDS = 50
/** How often a busy guard is tried again while its owner has not yet written its record. */
const ROUNDS_FOR_A_RECORD = 8
const UNKNOWN_NEIGHBOR = 'this or another process'
const UNKNOWN_STRANGER = 'a process on another host, or behind another mount'

/** The lock, or the words for whoever has it. */
type Outcome = DirectoryLock | string

/** The attempts under way in this thread, by directory. */
const attempts = new Map<string, Promise<Outcome>>()

/** Callers that come together share one attempt, or each would have to contend with all others. */
export async function lockDirectory(directory: string): Promise<DirectoryLock> {
  // An attempt that began before this call may have seen a holder that has left since.
  await attempts.get(directory)?.catch(ignore)
  const shared = attempts.get(directory)
  if (shared !== undefined) {
    const outcome = await shared
    throw locked(directory, typeof outcome === 'string' ? outcome : THIS_PROCESS)
  }
  const attempt = new Contender(directory).run().finally(() => attempts.delete(directory))
  attempts.set(directory, attempt)
  const outcome = await attempt
  if (typeof outcome === 'string') throw locked(directory, outcome)
  return outcome
}

function locked(directory: string, holder: string): PactError {
  const problem = `${quote(directory)} is open for writing in ${holder}.`
  const message = `${problem} Close it there first, or use readOnly: true for a view of it as it is now.`
  return diagnosed(new PactError('PACT_LOCKED', message), { problem, remedy: 'stop-other-writer' })
}

/** The leases that kept a contender from winning. */
interface Rivals {
  readonly leases: readonly LockFile[]
  /** When they were listed, by the file server's clock. */
  readonly serverTime: number
}

/** One attempt to take the lock. Each step resolves with `undefined` if another round is needed. */
class Contender {
  readonly #directory: string
  /** The stems of the leases that were watched, and not renewed. */
  readonly #stale = new Set<string>()
  /** How often each owner of the guard was found without a record. */
  readonly #sightings = new Map<string | undefined, number>()

  constructor(directory: string) {
    this.#directory = directory
  }

  async run(): Promise<Outcome> {
    for (let round = 1; round <= MOST_ROUNDS; round++) {
      const outcome = await this.#playRound()
      if (outcome !== undefined) return outcome
      await sleep(systemClock, 5 + randomInt(10 * round))
    }
    return UNKNOWN_NEIGHBOR
  }

  async #playRound(): Promise<Outcome | undefined> {
    const guard = await takeGuard(this.#directory)
    if (guard.kind === 'collision') return undefined
    if (guard.kind === 'busy') return this.#nameGuardOwner(guard.stem)
    const result = await this.#contendByLease(guard)
    return result instanceof HeldLock ? result : this.#watch(result)
  }

  /** An owner without a record is still contending, or is of an earlier version. */
  async #nameGuardOwner(stem: string | undefined): Promise<string | undefined> {
    for (const file of await this.#listFiles()) {
      if (file.ending !== 'lease' || (stem !== undefined && file.stem !== stem)) continue
      const holder = await readHolder(this.#pathOf(file))
      if (holder !== undefined) return describeHolder(holder)
    }
    const sightings = (this.#sightings.get(stem) ?? 0) + 1
    this.#sightings.set(stem, sightings)
    return sightings < ROUNDS_FOR_A_RECORD ? undefined : UNKNOWN_NEIGHBOR
  }

  /** Releases the guard unless it wins. */
  async #contendByLease(guard: Guard): Promise<HeldLock | Rivals> {
    let lease: Lease | undefined
    let lock: HeldLock | undefined
    try {
      lease = await Lease.show(join(this.#directory, `${guard.name.stem}.lease`))
      const serverTime = await lease.shownAt()
      const others = (await this.#listFiles()).filter(({ stem }) => stem !== guard.name.stem)
      const unproven = others.filter((file) => file.ending === 'lease' && !guard.provesDead(file))
      const leases = unproven.filter(({ stem }) => !this.#stale.has(stem))
      if (leases.length > 0 || !guard.isIntact()) return { leases, serverTime }

      const won = new HeldLock(this.#directory, guard, lease)
      await this.#removeDead(others)
      await lease.hold(() => won.distrust())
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

  /** The leases go first, because a dead writer's socket is the proof that its lease is void. */
  async #removeDead(files: readonly LockFile[]): Promise<void> {
    for (const file of files) if (file.ending === 'lease') await removeLease(this.#pathOf(file))
    for (const file of files.filter(({ ending }) => ending !== 'lease')) {
      await rm(this.#pathOf(file), { recursive: true, force: true }).catch(ignore)
    }
  }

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
    return holder === undefined ? UNKNOWN_STRANGER : describeHolder(holder)
  }

  async #listFiles(): Promise<LockFile[]> {
    return lockFilesAmong(await readdir(this.#directory))
  }

  #pathOf({ fileName }: LockFile): string {
    return join(this.#directory, fileName)
  }
}

class HeldLock implements DirectoryLock {
  readonly #directory: string
  readonly #guard: Guard
  readonly #lease: Lease
  /** By the wall clock, which may step, but unlike the steady one counts a suspend. */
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
    this.distrust()
    const directory = quote(this.#directory)
    const cause = existsSync(this.#directory)
      ? `The lock on ${directory} was moved, removed or taken over by another writer`
      : `The directory ${directory}, or a link on the way to it, was moved or removed`
    return new PactError(
      'PACT_LOCKED',
      `${cause}, so this process may no longer write there. Close the store and open it again.`,
    )
  }

  /** The lease is enough to look at: while it stands, a contender without proof must watch it. */
  isInPlace(): boolean {
    return this.#lease.exists()
  }

  /** Makes the next `lost()` look afresh, even if fake timers have stopped the wall clock. */
  distrust(): void {
    this.#confirmedAt = -Infinity
  }

  release(): Promise<void> {
    return (this.#releasing ??= this.#lease.release().then(() => this.#guard.release()))
  }
}
