// A Proxy of a plain object or an array is read like any other. A Proxy of a built-in is not that
// built-in, and shows its contents only if its handler forwards the methods, as Vue's does.
import { quote } from '../errors.js'
import { className, kindOf, type Kind } from './kinds.js'
import { Refusal } from './refusal.js'

/** Copies a `Map`, a `Set` or a `Date` out of its Proxy, by the Proxy's own methods. */
export function copyThroughProxy(proxy: object, kind: 'map' | 'set' | 'date'): object {
  try {
    if (kind === 'date') {
      const time: unknown = (proxy as Date).getTime()
      if (typeof time === 'number') return new Date(time)
    } else {
      const shown = proxy as Map<unknown, unknown>
      const copy = kind === 'map' ? new Map(shown) : new Set(shown)
      // A handler that wraps the keys can show two of them as one.
      if (copy.size === shown.size) return copy
    }
  } catch (error) {
    // A built-in's method throws a TypeError at a Proxy. Other errors are the handler's, and pass.
    if (!(error instanceof TypeError)) throw error
  }
  throw refuseProxy(proxy)
}

export function refuseProxy(proxy: object): Refusal {
  return Refusal.invalid(
    `a Proxy that hides the contents of its ${quote(className(proxy))}`,
    'Put the original object instead, which in Vue is toRaw(value).',
  )
}

/** As `kindOf`, which throws a bare `TypeError` at a revoked Proxy. */
export function kindUnlessRevoked(value: object): Kind | undefined {
  try {
    return kindOf(value)
  } catch (error) {
    if (!isRevoked(value)) throw error
    throw Refusal.invalid('a revoked Proxy', 'Put a copy that was made before it was revoked.')
  }
}

/** `Array.isArray` calls no handler, so nothing else makes it throw. */
function isRevoked(value: object): boolean {
  try {
    Array.isArray(value)
    return false
  } catch {
    return true
  }
}
