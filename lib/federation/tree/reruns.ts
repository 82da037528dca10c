import { retryKeyOf, type Transaction } from '../../engine/index.js'

/** Nothing tells of a transaction that is not tried again. */
const MOST_KEPT = 10_000

/**
 * Counts the tries that were given up because a child's conflict could not be undone by itself. If
 * that conflict is with a sibling, each try may meet it again, and no priority helps.
 */
export class Reruns {
  /** The least recent first. */
  readonly #counts = new Map<string, { count: number; lastTry: string }>()

  /** Returns how many there have been, this one among them. */
  add(root: Transaction): number {
    const key = retryKeyOf(root)
    const { count: before = 0, lastTry } = this.#counts.get(key) ?? {}
    const count = lastTry === root.id ? before : before + 1
    this.#counts.delete(key)
    this.#counts.set(key, { count, lastTry: root.id })
    for (const old of this.#counts.keys()) {
      if (this.#counts.size <= MOST_KEPT) break
      this.#counts.delete(old)
    }
    return count
  }
}
