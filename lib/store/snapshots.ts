import type { Key } from '../api/options.js'
import type { OpenHandles } from '../api/stats.js'
import type { Snapshot } from '../api/store.js'
import type { Clock } from '../base/clock.js'
import {
  countOpen,
  encodeKey,
  type FrozenObjects,
  type IgnoredOptions,
  type Objects,
  type ValueCodec,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { ObjectReader } from './object-reader.js'

interface Ticket {
  readonly startedAt: number
}

/**
 * Makes and counts snapshots, but does not hold on to them. One that is abandoned without `close()`
 * frees its versions like any garbage, and stays in the count so that the leak can be seen.
 */
export class Snapshots {
  readonly #clock: Clock
  readonly #ignoredOptions: IgnoredOptions
  readonly #checkStoreOpen: () => void
  readonly #open = new Set<Ticket>()
  #abandoned = 0
  #oldestAbandoned = Infinity
  readonly #collected = new FinalizationRegistry<Ticket>((ticket) => {
    if (!this.#open.delete(ticket)) return
    this.#abandoned++
    this.#oldestAbandoned = Math.min(this.#oldestAbandoned, ticket.startedAt)
  })

  constructor(clock: Clock, ignoredOptions: IgnoredOptions, checkStoreOpen: () => void) {
    this.#clock = clock
    this.#ignoredOptions = ignoredOptions
    this.#checkStoreOpen = checkStoreOpen
  }

  take<V>(objects: FrozenObjects, codec: ValueCodec): Snapshot<V> {
    const ticket = { startedAt: this.#clock.now() }
    const snapshot = new OpenSnapshot<V>(
      this.#ignoredOptions,
      objects,
      codec,
      this.#checkStoreOpen,
      () => {
        this.#open.delete(ticket)
        this.#collected.unregister(ticket)
      },
    )
    this.#open.add(ticket)
    this.#collected.register(snapshot, ticket, ticket)
    return snapshot
  }

  stats(): OpenHandles {
    const { open, oldestMs } = countOpen(this.#open, this.#clock)
    return {
      open: open + this.#abandoned,
      oldestMs: Math.max(oldestMs, this.#clock.now() - this.#oldestAbandoned),
    }
  }
}

class OpenSnapshot<V> extends ObjectReader<V> implements Snapshot<V> {
  readonly #codec: ValueCodec
  readonly #ignoredOptions: IgnoredOptions
  #objects: FrozenObjects | undefined
  readonly #checkStoreOpen: () => void
  readonly #onClose: () => void

  constructor(
    ignoredOptions: IgnoredOptions,
    objects: FrozenObjects,
    codec: ValueCodec,
    checkStoreOpen: () => void,
    onClose: () => void,
  ) {
    super()
    this.#codec = codec
    this.#ignoredOptions = ignoredOptions
    this.#objects = objects
    this.#checkStoreOpen = checkStoreOpen
    this.#onClose = onClose
  }

  close(): void {
    this.#objects?.release?.()
    this.#objects = undefined
    this.#onClose()
  }

  [Symbol.dispose](): void {
    this.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.close()
    return Promise.resolve()
  }

  protected codec(): ValueCodec {
    return this.#codec
  }

  protected objects(): Objects {
    this.#checkStoreOpen()
    if (this.#objects !== undefined) return this.#objects
    throw new PactError('PACT_CLOSED', 'The snapshot is closed. Take a new one.')
  }

  protected keyToRead(method: string, key: Key, extra: unknown): string {
    this.#ignoredOptions.check(method, extra)
    return encodeKey(key)
  }

  protected frozenObjects(): Objects {
    return this.objects()
  }
}
