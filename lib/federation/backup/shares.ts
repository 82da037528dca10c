import { Mutex } from '../../base/promises.js'
import { notWritten } from '../../engine/index.js'
import { nodeClosed } from '../failures.js'
import type { Reply, Request } from '../messages/protocol.js'
import { forgotten, staysInDoubt } from './failures.js'
import { packFailure } from './messages.js'
import { growingPauses } from './pauses.js'
import { Share, type NodeParts } from './share.js'

/** A node's answers to those that back it up, which may be itself. */
export class Shares {
  readonly #parts: NodeParts
  /** By stamp. None is given twice, so no message outlives its share, or the node's run. */
  readonly #shares = new Map<string, Share>()
  #isClosed = false

  constructor(parts: Omit<NodeParts, 'turns'>) {
    this.#parts = { ...parts, turns: new Mutex() }
  }

  /** It only looks. A late repeat makes a share whose stamp nobody uses, which does nothing. */
  async open({ directory }: Request<'openBackup'>): Promise<Reply<'openBackup'>> {
    const { context } = this.#parts
    try {
      const destination = await context.engine.backupDestination(directory)
      await this.#outlastCommits()
      if (this.#isClosed) throw nodeClosed()
      const { diskId: disk, realPath } = destination
      const stamp = context.identity.newId()
      this.#shares.set(stamp, new Share(this.#parts, destination))
      return { outcome: 'opened', stamp, disk, realPath, timeout: context.ticker.timeout }
    } catch (error) {
      return packFailure(notWritten(directory, error))
    }
  }

  step({ stamp, step }: Request<'stepBackup'>): Reply<'stepBackup'> {
    return this.#shares.get(stamp)?.take(step) ?? packFailure(forgotten())
  }

  tick(): void {
    for (const [stamp, share] of this.#shares) {
      share.tick()
      if (share.mayBeForgotten) this.#shares.delete(stamp)
    }
  }

  /** Returns what is still at work on the disk. */
  close(): Promise<void>[] {
    this.#isClosed = true
    return [...this.#shares.values()].flatMap((share) => {
      share.stop(nodeClosed())
      return share.work ?? []
    })
  }

  /** Finds a transaction that stays in doubt while no commit is held for it yet. */
  async #outlastCommits(): Promise<void> {
    const { context, gate } = this.#parts
    const deadline = context.ticker.ticks + context.ticker.ticksPerTimeout
    const pause = growingPauses(context)
    for (const family of gate.underWay) {
      while (gate.isUnderWay(family) && !this.#isClosed) {
        if (context.ticker.ticks > deadline) throw staysInDoubt(family)
        await pause()
      }
    }
  }
}
