import { handled } from '../../../base/promises.js'
import type { Outcome } from '../../../engine/index.js'
import type { SessionIds } from '../../messages/protocol.js'
import type { NodeContext } from '../../node-context.js'

const ROUND_MEMO = 'round '

/** What one member of a three-phase commit has saved of it. */
export interface Round {
  /** The coordinator, and then the voters by name. All members have the same list. */
  readonly members: SessionIds
  /** The incarnation of this node that voted. */
  readonly voter: string
  /** Its participants that may have prepared. */
  readonly participants: readonly string[]
  /** It takes no part in an attempt with a lower number. The coordinator's first has 0. */
  promised: number
  /** The last pre-commit or pre-abort that it has accepted. */
  accepted?: readonly [attempt: number, outcome: Outcome]
  hasCommitted?: true
}

/**
 * A member keeps a round from before its vote until it has aborted, or until all members have
 * committed. So one that has none can answer "aborted": whoever could be misled has committed.
 */
export class Rounds {
  readonly all = new Map<string, Round>()
  readonly #context: NodeContext

  constructor(context: NodeContext) {
    this.#context = context
    for (const [id, text] of [...context.engine.metadata]) {
      if (!id.startsWith(ROUND_MEMO)) continue
      const [family, round] = [id.slice(ROUND_MEMO.length), JSON.parse(text) as Round]
      this.all.set(family, round)
      // A copy of a store must not speak for it: the original may have promised more since.
      if (!context.identity.owns(round.voter)) this.erase(family)
    }
  }

  /** Resolves once the round is synced as it is now. */
  save(family: string, round: Round): Promise<void> {
    this.all.set(family, round)
    return this.#submit(family, JSON.stringify(round))
  }

  /** This needs no sync. A round that comes back is only finished again. */
  erase(family: string): void {
    if (this.all.delete(family)) void this.#submit(family, undefined)
  }

  #submit(family: string, text: string | undefined): Promise<void> {
    return handled(this.#context.engine.saveMetadata(ROUND_MEMO + family, text))
  }
}
