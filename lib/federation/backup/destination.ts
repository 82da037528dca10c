import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { ignore } from '../../base/promises.js'
import {
  checkVacant,
  listIfPresent,
  markPartial,
  METHODS,
  PARTIAL_NAME,
  refusal,
  removePartial,
  syncAncestors,
  type Copy,
  type DirectoryLock,
  type Disk,
  type RecoveryContext,
} from '../../engine/index.js'
import { directoryOf, overlap, realPathOf } from '../../store/locations.js'
import type { Seat } from '../../store/seat.js'
import { checkFree, inLocked, storeIdIn } from './directory.js'
import { unrecognized } from './failures.js'

const diskIds = new WeakMap<Disk, string>()

/** What can be done in the directory while it is locked. */
export interface Reservation {
  /** The copy does not open until it is kept. */
  write(copy: Copy): Promise<void>
  keep(): Promise<void>
}

/** The directory that a peer has named for this node's copy. Only a new store is made there. */
export class Destination {
  readonly realPath: string
  readonly #seat: Seat
  readonly #context: RecoveryContext
  #mayHoldCopy = false
  /** Once the lock has been let go, only this shows that what is there is still the copy. */
  #storeId: string | undefined

  private constructor(seat: Seat, context: RecoveryContext, realPath: string) {
    this.#seat = seat
    this.#context = context
    this.realPath = realPath
  }

  /** It changes nothing. */
  static async check(seat: Seat, location: string): Promise<Destination> {
    const { disk, directory: own } = seat.recoveryContext
    const context = { ...seat.recoveryContext, directory: directoryOf(location) }
    await checkFree(context)
    const realPath = await realPathOf(disk, context.directory)
    for (const taken of seat.mirror === undefined ? [own] : [own, seat.mirror]) {
      if (!overlap(realPath, await realPathOf(disk, taken))) continue
      throw refusal(context.directory, "is not apart from the node's own. Name another directory.")
    }
    return new Destination(seat, context, realPath)
  }

  get diskId(): string {
    const { disk } = this.#context
    const id = diskIds.get(disk) ?? randomUUID()
    diskIds.set(disk, id)
    return id
  }

  /** Makes and locks the directory. If `work` fails, what it has written is removed. */
  async reserve(work: (reservation: Reservation) => Promise<void>): Promise<void> {
    // Before the lock too, which would leave its files among a stranger's.
    await checkFree(this.#context)
    await this.#context.disk.makeDirectory(this.#context.directory)
    await inLocked(this.#context, async (locked, lock) => {
      await checkVacant(locked)
      try {
        await work(this.#reservation(locked, lock))
      } catch (error) {
        if (this.#mayHoldCopy) await this.#remove(locked).catch(ignore)
        throw error
      }
    })
  }

  /** After `reserve` has ended. Removes a copy that was kept, or could not be removed then. */
  async clear(): Promise<void> {
    // Before the lock too, which must not get in the way of another store.
    if (!this.#mayHoldCopy || !(await this.#holdsCopy(this.#context))) return
    await inLocked(this.#context, async (locked) => {
      if (await this.#holdsCopy(locked)) await this.#remove(locked)
    })
  }

  /** Rejects if it cannot tell. */
  async #holdsCopy(context: RecoveryContext): Promise<boolean> {
    const found = await storeIdIn(context)
    if (found !== undefined && this.#storeId !== undefined) return found === this.#storeId
    const names = await listIfPresent(context.disk, context.directory)
    if (found !== undefined || names.includes(PARTIAL_NAME)) throw unrecognized(context.directory)
    return false
  }

  #reservation(locked: RecoveryContext, lock: DirectoryLock): Reservation {
    const { disk, directory } = locked
    return {
      write: async (copy) => {
        await syncAncestors(disk, directory)
        this.#mayHoldCopy = true
        await markPartial(locked)
        await METHODS[this.#seat.engine.durable.method].create(locked, lock, copy)
        this.#storeId = await storeIdIn(locked)
      },
      keep: () =>
        disk.remove(join(directory, PARTIAL_NAME)).then(() => disk.syncDirectory(directory)),
    }
  }

  async #remove(locked: RecoveryContext): Promise<void> {
    // A disk that is full may have no room for the marker.
    await markPartial(locked).catch(ignore)
    await removePartial(locked)
    // Or a crash could bring the marker back, and with it a refusal of the directory.
    await locked.disk.syncDirectory(locked.directory)
    this.#mayHoldCopy = false
  }
}
