import type { Branch, NestedBranch, Participant } from '../../api/transaction.js'
import { handled, ignore, Turns } from '../../base/promises.js'
import { PactError, quote } from '../../errors.js'
import { aborted } from '../../transaction/failures.js'
import type { Transaction } from '../../transaction/transaction.js'

/** The branch, or a part of it, with the transaction whose end decides what becomes of it. */
interface Level {
  owner: Transaction
  /** A branch that cannot nest has no parts: it is shared, and cannot be undone in part. */
  readonly opened: Promise<{ handle: Branch | NestedBranch; part?: NestedBranch }>
}

/**
 * A family's use of one participant. Its members take turns under a lock, so those that use it at
 * one time are each an ancestor of the next: a stack, as savepoints are.
 */
export class Enlistment {
  readonly name: string
  /** If the participant is a store: the transaction that the branch is there. */
  inStore: Transaction | undefined
  readonly #levels: Level[] = []
  readonly #branch: Promise<Branch>
  readonly #controller = new AbortController()
  /** Calls that start and end parts keep their order. */
  readonly #turns = new Turns()
  #failure: { error: unknown } | undefined

  constructor(name: string, participant: Participant<Branch>, id: string, owner: Transaction) {
    this.name = name
    const { signal } = this.#controller
    this.#branch = handled(this.#turns.take(() => participant.begin({ id, signal })))
    this.#levels.push({ owner, opened: handled(this.#branch.then((handle) => ({ handle }))) })
  }

  /** The transaction that the whole branch stands or falls with. */
  get owner(): Transaction {
    return this.#levels[0].owner
  }

  /** The transaction that has used it last, or has inherited that use. */
  get user(): Transaction {
    return this.#top.owner
  }

  /** The transaction must hold the turn. */
  async handleFor(tx: Transaction): Promise<unknown> {
    if (this.user !== tx) {
      const outer = this.#top.opened
      const opened = this.#turns.take(async () => {
        const { handle } = await outer
        const part = await handle.nest?.()
        return part === undefined ? { handle } : { handle: part, part }
      })
      this.#levels.push({ owner: tx, opened })
    }
    return (await this.#top.opened).handle
  }

  /** After a provisional commit. */
  passOn(child: Transaction, parent: Transaction): void {
    if (this.user !== child) return
    if (this.#levels.at(-2)?.owner === parent) this.#endTop((part) => part?.commit())
    else this.#top.owner = parent
  }

  /** After the abort of one that is not the owner. */
  undo(tx: Transaction): void {
    if (this.user !== tx) return
    this.#endTop((part) => {
      if (part !== undefined) return part.abort()
      throw tx.isConflict ? tx.reason : cannotUndo(this.name, tx.reason)
    })
  }

  async prepare(id: string): Promise<'yes' | 'read-only'> {
    await this.#turns.take(ignore)
    if (this.#failure !== undefined) throw this.#failure.error
    const vote: unknown = await (await this.#branch).prepare(id)
    if (vote === 'yes' || vote === 'read-only') return vote
    throw new TypeError(`The participant ${quote(this.name)} must vote 'yes' or 'read-only'`)
  }

  /** It does not wait its turn, since the calls before it may wait for what it frees. */
  async abort(reason: unknown): Promise<void> {
    // Listeners are users' code, which must not run in the midst of the engine's.
    await Promise.resolve()
    this.#controller.abort(reason)
    await this.#branch.then((branch) => branch.abort()).catch(ignore)
  }

  get #top(): Level {
    return this.#levels[this.#levels.length - 1]
  }

  /** If a part cannot be ended, nobody knows what the branch holds, so it must not commit. */
  #endTop(end: (part: NestedBranch | undefined) => unknown): void {
    const { opened } = this.#top
    this.#levels.pop()
    void this.#turns.take(async () => {
      try {
        await end((await opened).part)
      } catch (error) {
        this.#failure ??= { error }
        if (error instanceof PactError) this.owner.abort(error)
        else this.owner.fail(error)
      }
    })
  }
}

function cannotUndo(participant: string, cause: unknown): PactError {
  return aborted(
    `a subtransaction failed after using the participant ${quote(participant)}, whose branch ` +
      'holds other work too, and has no nest() to undo only a part',
    cause,
  )
}
