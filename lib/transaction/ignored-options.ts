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

  /**
   * Warns if `extra`, the argument after the last that `method` takes, is options or a callback.
   */
  check(method: string, extra: unknown): void {
    if (extra === undefined || this.#warned.has(method)) return
    const problem = describeProblem(extra)
    if (problem === undefined) return
    this.#warned.add(method)
    this.#warn('PACT_OPTION_IGNORED', `${method} ${problem}`)
  }
}

/** Numbers and iterables get no warning, since `map` and `forEach` pass those after the item. */
function describeProblem(extra: unknown): string | undefined {
  if (typeof extra === 'function') return 'takes no callback, and never calls it. Use its result.'
  if (typeof extra !== 'object' || extra === null || Symbol.iterator in extra) return undefined
  const names = Object.keys(extra).slice(0, 5)
  if (names.length === 0) return undefined
  return `takes no options, so ${names.map((name) => quote(name, 40)).join(', ')} had no effect.`
}
