import { ExpiringMap } from '../../base/expiring-map.js'
import { retryKeyOf, type Transaction } from '../../engine/index.js'

/** Nothing tells of a transaction that is not tried again. */
const MOST_KEPT = 10_000

/**
 * Counts the tries that were given up because a child's conflict could not be undone by itself. If
 * that conflict is with a sibling, each try may meet it again, and no priority helps.
 */
export class Reruns {
  readonly #counts = new ExpiringMap<{ count: number; lastTry: string }>({ capacity: MOST_KEPT })

  /** Returns how many there have been, this one among them. */
  add(root: Transaction): number {
    const key = retryKeyOf(root)
    const { count: before = 0, lastTry } = this.#counts.get(key) ?? {}
    const count = lastTry === root.id ? before : before + 1
    this.#counts.set(key, { count, lastTry: root.id })
    return count
  }
}
