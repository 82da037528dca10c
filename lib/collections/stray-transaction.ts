import { isTransaction } from '../engine/index.js'

/**
 * Throws if one of these arguments is a transaction, or is options that hold one. Other libraries
 * take a transaction in that way, and a call that ignored it would run outside of it. Any other
 * extra argument is let through, since `map` and `forEach` pass some.
 */
export function refuseTransaction(args: readonly unknown[]): void {
  for (const given of args) {
    if (typeof given !== 'object' || given === null || Symbol.iterator in given) continue
    if (!isTransaction(given) && !Object.values(given).some(isTransaction)) continue
    throw new TypeError(
      'A transaction cannot be passed as an argument or an option. To use a collection or a queue ' +
        'within one, go through in(tx), as in orders.in(tx).put(order).',
    )
  }
}
