import type { Warn } from '../base/warnings.js'
import { quote } from '../errors.js'

/**
 * Warns when a method that takes no options is given some, such as another store's `expireIn`. The
 * call still works, because programs rely on that. Each method warns once for a store.
 */
export class IgnoredOptions {
  readonly #warn: Warn
  readonly #warned = new Set<string>()

  constructor(warn: Warn) {
    this.#warn = warn
  }

  /** `extra` is the argument after the method's last. */
  check(method: string, extra: unknown): void {
    if (extra === undefined || this.#warned.has(method)) return
    const problem = describeProblem(extra)
    if (problem === undefined) return
    this.#warned.add(method)
    this.#warn('PACT_OPTION_IGNORED', `${method} ${problem}`)
  }
}

/** `map` and `forEach` pass an index or a collection after the item, and those are no options. */
function describeProblem(extra: unknown): string | undefined {
  if (typeof extra === 'function') return 'takes no callback, and never calls it. Use its result.'
  if (typeof extra !== 'object' || extra === null || Symbol.iterator in extra) return undefined
  const names = Object.keys(extra).slice(0, 5)
  if (names.length === 0) return undefined
  return `takes no options, so ${names.map((name) => quote(name, 40)).join(', ')} had no effect.`
}
