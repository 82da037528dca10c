import type { Transaction } from '../../engine/index.js'

/** Whether `inner` is `outer`, or one of its descendants. */
export function encloses(outer: Transaction, inner: Transaction | undefined): boolean {
  return inner !== undefined && (inner === outer || encloses(outer, inner.parent))
}
