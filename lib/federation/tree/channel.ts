import type { Cancel } from '../../base/clock.js'
import { Deferred, handled, ignore } from '../../base/promises.js'
import type { Key } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { Done, Operation, Reply, SurvivingChildren, Write } from '../messages/protocol.js'
import type { DistributedTransaction } from './distributed-transaction.js'
import { PostponedWrites } from './postponed-writes.js'

/** So many operations of one transaction are on their way to one node at once. */
const WINDOW = 256

/** The transaction at the near end of a channel. */
export interface Sender extends DistributedTransaction {
  /** Whether a write may now resolve before the node has it. */
  readonly mayPostponeWrites: boolean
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
  /** Given the key of each write as it is asked for, or none if a child may have written any. */
  readonly watchers = new Set<(key: Key | undefined) => void>()
  readonly #sender: Sender
  readonly #node: string
  /** By serial number, lowest first. An inheritance is no errand, since nobody waits for it. */
  readonly #sent = new Map<number, { cancel: Cancel; errand?: Errand }>()
  /** There are none while anything else is sent or unsent. */
  readonly #postponed = new PostponedWrites()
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

  get hasPostponedWrites(): boolean {
    return this.#postponed.size > 0
  }

  /** `use` is called in the very step in which the result arrives. */
  perform<T>(
    operation: Operation,
    use: (result: Done) => T,
    goesAlone = false,
  ): Promise<Awaited<T>> {
    if (goesAlone && 'key' in operation) this.#tellWatchers(operation.key)
    this.#sendPostponed()
    this.#addErrands(1)
    return this.#enqueue(operation, use, goesAlone) as Promise<Awaited<T>>
  }

  /** One that is postponed leaves with the next operation, or as soon as the work yields. */
  write(write: Write): Promise<void> {
    this.#tellWatchers(write.key)
    const isQuiet = this.#sent.size === 0 && this.#nextUnsent === this.#unsent.length
    if (!isQuiet || !this.#sender.mayPostponeWrites || !this.#postponed.add(write)) {
      return this.perform(write, ignore)
    }
    this.#addErrands(1)
    if (this.#postponed.size === 1) {
      this.#sender.engine.clock.afterMicrotasks(() => this.#sendPostponed())
    }
    return Promise.resolve()
  }

  /** Whoever takes them must get them to the node. */
  takePostponedWrites(): readonly Write[] {
    const writes = this.#postponed.takeAll()
    this.#addErrands(-writes.length)
    return writes
  }

  /**
   * It passes the unsent operations, which may stand behind one that waits for the child's locks.
   */
  inherit(claim: SurvivingChildren): void {
    this.#tellWatchers(undefined)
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
    this.#nextUnsent = 0
    this.#postponed.takeAll()
  }

  #tellWatchers(key: Key | undefined): void {
    for (const watcher of this.watchers) watcher(key)
  }

  #addErrands(count: number): void {
    const wasBusy = this.#errands > 0
    const isBusy = (this.#errands += count) > 0
    if (isBusy !== wasBusy) this.#sender.noteBusy(this.#node, isBusy)
  }

  #enqueue(operation: Operation, use: Errand['use'], goesAlone: boolean): Promise<unknown> {
    const outcome = new Deferred<unknown>()
    this.#unsent.push({ operation, goesAlone, use, outcome })
    this.#sendMore()
    return handled(outcome.promise)
  }

  #sendPostponed(): void {
    if (!this.hasPostponedWrites) return
    for (const write of this.#postponed.takeAll()) void this.#enqueue(write, ignore, false)
  }

  #sendMore(): void {
    // With no stamp, a restarted node could not tell that it has missed an earlier operation.
    const window = this.#sender.stampAt(this.#node) === undefined ? 1 : WINDOW
    while (!this.#isHeld && this.#sent.size < window && this.#nextUnsent < this.#unsent.length) {
      const errand = this.#unsent[this.#nextUnsent++]
      this.#isHeld = errand.goesAlone
      this.#send(errand.operation, errand)
    }
    if (this.#nextUnsent > this.#unsent.length / 2) this.#compactUnsent()
  }

  #compactUnsent(): void {
    this.#unsent = this.#unsent.slice(this.#nextUnsent)
    this.#nextUnsent = 0
  }

  #send(operation: Operation, errand?: Errand): void {
    const [sender, node, serial] = [this.#sender, this.#node, this.#nextSerial++]
    const [answered = serial] = this.#sent.keys()
    const cancel = sender.tree.context.requests.send(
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
      !sender.isUnderWay,
    )
    this.#sent.set(serial, { cancel, errand })
  }

  #finish({ operation, goesAlone, use, outcome }: Errand, result: Done): void {
    const isRead = operation.kind === 'get' || operation.kind === 'has'
    if (isRead && this.#sender.mayPostponeWrites) this.#postponed.noteRead(operation.key)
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
    this.#addErrands(-1)
  }

  /** Moves the errands from `first` on to the front of the unsent. */
  #letPass(first: number): void {
    const added = this.#unsent.splice(first)
    this.#unsent.splice(this.#nextUnsent, 0, ...added)
  }
}
