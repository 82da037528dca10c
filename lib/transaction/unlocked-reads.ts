import type { Warn } from '../base/warnings.js'
import { describeKey, isSecondSpaceKey, type Key } from '../codec/keys.js'

/**
 * Taking a stack trace costs some microseconds, so after the first reads only a sample is checked.
 */
const READS_ALWAYS_CHECKED = 64
const READS_PER_CHECK = 4096
const STACK_DEPTH = 64
const KEYS_KEPT = 1024

/** A transaction that is about to write, as far as this check needs it. */
interface Writer {
  /** The value of `counts.begun` just after the top-level transaction began. */
  readonly rootSerial: number
  /** True if the transaction or an ancestor has read or written the key through its handle. */
  hasUsed(key: Key): boolean
  describe(): string
}

/**
 * Notices a lost update in the making: a transaction's function reads a key with `db.get`, which
 * takes no lock, and then writes it. The store warns of that once.
 *
 * A plain read may also come from unrelated code that runs while a transaction is open, and that is
 * no mistake. So a read counts only if {@link awaitWork} is on its stack, async frames included.
 * `AsyncLocalStorage` could tell the same, but slows every promise of the process on Node 20.
 */
export class UnlockedReads {
  /**
   * True while a transaction's function runs up to its first `await`. No stack trace is needed
   * then.
   */
  isStartingWork = false
  readonly #warn: Warn
  readonly #counts: { readonly begun: number }
  /** For each key that some work lately read without a lock: `counts.begun` at that read. */
  readonly #reads = new Map<Key, number>()
  #readsSeen = 0
  #hasWarned = false

  constructor(warn: Warn, counts: { readonly begun: number }) {
    this.#warn = warn
    this.#counts = counts
  }

  /** Call for each plain read that is made while a transaction is open. */
  onRead(key: Key): void {
    if (this.#hasWarned || !(this.isStartingWork || this.#isOnStackOfWork())) return
    if (this.#reads.size === KEYS_KEPT) this.#reads.clear()
    this.#reads.set(key, this.#counts.begun)
  }

  /**
   * Call before a transaction's `put` or `delete`. Warns if its work read the key without a lock.
   */
  onWrite(tx: Writer, key: Key): void {
    if (this.#reads.size === 0) return
    if ((this.#reads.get(key) ?? 0) < tx.rootSerial || tx.hasUsed(key)) return
    this.#hasWarned = true
    this.#reads.clear()
    const [read, instead] = isSecondSpaceKey(key)
      ? [`${describeKey(key)} was read with its collection's own get or has`, 'in(tx) to read it']
      : [`key ${describeKey(key)} was read with db.get or db.has`, 'tx.get, tx.has or tx.update']
    this.#warn(
      'PACT_UNLOCKED_READ',
      `The ${read} inside a transaction, and then written by ${tx.describe()}. Such a read is no ` +
        `part of the transaction, so an update can be lost. Use ${instead}. The store warns of ` +
        'this only once.',
    )
  }

  #isOnStackOfWork(): boolean {
    if (++this.#readsSeen > READS_ALWAYS_CHECKED && this.#readsSeen % READS_PER_CHECK !== 0)
      return false
    const { stackTraceLimit } = Error
    // `Reflect.set` does not throw where the program has frozen `Error`.
    Reflect.set(Error, 'stackTraceLimit', STACK_DEPTH)
    const { stack } = new Error()
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit)
    return String(stack).includes(` ${awaitWork.name} (`)
  }
}

/** Runs a transaction's function, and so is on the stack of all the code that the function awaits. */
export async function awaitWork<T>(
  start: () => T | PromiseLike<T>,
  onResult: (result: T) => void,
  onError: (error: unknown) => void,
): Promise<void> {
  let result: T
  try {
    result = await start()
  } catch (error) {
    onError(error)
    return
  }
  onResult(result)
}
