import type { PactError } from '../errors.js'
import { committedBy } from '../recovery/entry.js'
import type { Batch } from '../recovery/recovery-manager.js'
import type { IntentionsList } from '../recovery/intentions-list.js'

export interface Subscriber {
  /** The commits of one batch, in order. It must not throw. */
  receive(commits: readonly IntentionsList[], batchNumber: number): void
  /** No commit follows. */
  end(error?: PactError): void
}

/** Tells subscribers of each commit in the tick in which plain reads begin to see it. */
export class ChangeFeed {
  readonly #flush: () => Promise<void>
  readonly #subscribers = new Set<Subscriber>()
  #shown = 0
  #synced = 0
  #failure: PactError | undefined

  constructor(flush: () => Promise<void>) {
    this.#flush = flush
  }

  subscribe(subscriber: Subscriber): void {
    if (this.#failure === undefined) this.#subscribers.add(subscriber)
    else subscriber.end(this.#failure)
  }

  unsubscribe(subscriber: Subscriber): void {
    this.#subscribers.delete(subscriber)
  }

  publish({ entries, mustSync }: Batch): void {
    this.#shown++
    if (mustSync) this.#synced = this.#shown
    if (this.#subscribers.size === 0) return
    const commits = entries.flatMap((entry) => committedBy(entry) ?? [])
    for (const subscriber of this.#subscribers) subscriber.receive(commits, this.#shown)
  }

  /** A relaxed commit is shown before it is synced, but what a subscriber does cannot be undone. */
  async sync(batchNumber: number): Promise<void> {
    if (batchNumber <= this.#synced) return
    const shown = this.#shown
    await this.#flush()
    this.#synced = Math.max(this.#synced, shown)
  }

  /** With a failure, if a commit may have taken effect that was not published. */
  end(failure?: PactError): void {
    this.#failure ??= failure
    for (const subscriber of this.#subscribers) subscriber.end(failure)
  }
}
