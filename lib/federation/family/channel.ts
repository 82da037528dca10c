import type { Cancel } from '../../base/clock.js'
import { Deferred, handled } from '../../base/promises.js'
import type { Key } from '../../codec/keys.js'
import type { PactError } from '../../errors.js'
import type { Claim, Done, Operation, Reply } from '../messages/protocol.js'
import type { Member } from './member.js'

/** So many operations of one transaction are on their way to one node at once. */
const WINDOW = 256

/** The transaction at the near end of a channel. */
export interface Sender extends Member {
  /** Told as the channel starts and stops having operations to finish. */
  noteBusy(node: string, isBusy: boolean): void
  /** If the result is a failure, the transaction has been aborted when this returns. */
  noteResult(node: string, operation: Operation, result: Reply<'operation'>): void
}

interface Errand {
  readonly operation: Operation
  /** If so, later operations wait for its result, and then behind those that `use` adds. */
  readonly goesAlone: boolean
  readonly use: (result: Done) => unknown
  readonly outcome: Deferred<unknown>
}

/** One transaction's operations at one other node, which that node performs in order, once each. */
export class Channel {
  /** Told of each write as it is asked for, and with no key of a child's writes. */
  readonly watchers = new Set<(key: Key | undefined) => void>()
  readonly #sender: Sender
  readonly #node: string
  /** By serial number, lowest first. An inheritance is no errand, since nobody waits for it. */
  readonly #sent = new Map<number, { cancel: Cancel; errand?: Errand }>()
  #unsent: Errand[] = []
  #nextUnsent = 0
  #nextSerial = 0
  #errands = 0
  #isHeld = false

  constructor(sender: Sender, node: string) {
    this.#sender = sender
    this.#node = node
    sender.visits.at(node)
  }

  /** `use` is called in the very step in which the result arrives. */
  perform<T>(
    operation: Operation,
    use: (result: Done) => T,
    goesAlone = false,
  ): Promise<Awaited<T>> {
    const outcome = new Deferred<unknown>()
    const mayWrite = operation.kind === 'put' || operation.kind === 'delete' || goesAlone
    if (mayWrite && 'key' in operation) for (const watcher of this.watchers) watcher(operation.key)
    if (this.#errands++ === 0) this.#sender.noteBusy(this.#node, true)
    this.#unsent.push({ operation, goesAlone, use, outcome })
    this.#sendMore()
    return handled(outcome.promise) as Promise<Awaited<T>>
  }

  /**
   * It passes the unsent operations, which may stand behind one that waits for the child's locks.
   */
  inherit(claim: Claim): void {
    for (const watcher of this.watchers) watcher(undefined)
    this.#send({ kind: 'inherit', claim })
  }

  close(reason: unknown): void {
    for (const { cancel, errand } of this.#sent.values()) {
      cancel()
      errand?.outcome.reject(reason)
    }
    for (const { outcome } of this.#unsent.slice(this.#nextUnsent)) outcome.reject(reason)
    this.#sent.clear()
    this.#unsent = []
  }

  #sendMore(): void {
    // With no stamp, a restarted node could not tell that it has missed an earlier operation.
    const window = this.#sender.stampAt(this.#node) === undefined ? 1 : WINDOW
    while (!this.#isHeld && this.#sent.size < window && this.#nextUnsent < this.#unsent.length) {
      const errand = this.#unsent[this.#nextUnsent++]
      this.#isHeld = errand.goesAlone
      this.#send(errand.operation, errand)
    }
    if (this.#nextUnsent > this.#unsent.length / 2) this.#takeUnsent()
  }

  #takeUnsent(): void {
    this.#unsent = this.#unsent.slice(this.#nextUnsent)
    this.#nextUnsent = 0
  }

  #send(operation: Operation, errand?: Errand): void {
    const [sender, node, serial] = [this.#sender, this.#node, this.#nextSerial++]
    const [answered = serial] = this.#sent.keys()
    const cancel = sender.family.site.requests.send(
      node,
      'operation',
      {
        lineage: sender.lineage,
        entry: sender.stampAt(node) ?? sender.terms,
        serial,
        answered,
        operation,
      },
      (result) => {
        sender.noteResult(node, operation, result)
        if (result.outcome !== 'done' || !this.#sent.delete(serial)) return
        if (errand !== undefined) this.#finish(errand, result)
        this.#sendMore()
      },
      (error: PactError) => sender.loseWorkAt(node, error),
    )
    this.#sent.set(serial, { cancel, errand })
  }

  #finish({ goesAlone, use, outcome }: Errand, result: Done): void {
    // While the channel is held nothing is sent, so the unsent keep their places.
    const before = this.#unsent.length
    try {
      outcome.resolve(use(result))
    } catch (error) {
      outcome.reject(error)
    }
    if (goesAlone) {
      this.#letPass(before)
      this.#isHeld = false
    }
    if (--this.#errands === 0) this.#sender.noteBusy(this.#node, false)
  }

  /** Moves the errands from `first` on to the front of the unsent. */
  #letPass(first: number): void {
    const added = this.#unsent.splice(first)
    this.#unsent.splice(this.#nextUnsent, 0, ...added)
  }
}
