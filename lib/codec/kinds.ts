import { isDeepStrictEqual, types } from 'node:util'
import { quote } from '../errors.js'
import { Refusal } from './refusal.js'
import { TYPED_ARRAYS } from './value-format.js'

// Decides whether an object can be stored, and as which kind. Objects are told apart without
// `instanceof`, so that those of another realm, such as a test runner's sandbox, count the same.

export type Kind =
  'object' | 'array' | 'date' | 'map' | 'set' | 'regExp' | 'buffer' | 'arrayBuffer' | 'typedArray'

const BUILT_INS = new Map<string, [Kind, (value: object) => boolean]>([
  ['Object', ['object', () => true]],
  ['Array', ['array', Array.isArray]],
  ['Date', ['date', types.isDate]],
  ['Map', ['map', types.isMap]],
  ['Set', ['set', types.isSet]],
  ['RegExp', ['regExp', types.isRegExp]],
  ['ArrayBuffer', ['arrayBuffer', types.isArrayBuffer]],
])
for (const { name } of TYPED_ARRAYS) BUILT_INS.set(name, ['typedArray', types.isTypedArray])

/**
 * Returns `undefined` for an instance of any other class, which includes subclasses of the
 * built-ins.
 */
export function kindOf(value: object): Kind | undefined {
  const prototype = Reflect.getPrototypeOf(value)
  if (prototype === Object.prototype || prototype === null) return plainKindOf(value)
  if (prototype === Array.prototype && Array.isArray(value)) return 'array'
  if (prototype === Buffer.prototype && types.isUint8Array(value)) return 'buffer'

  if (types.isDate(value) && isFakeTimersDate(value)) return 'date'

  const builtIn = BUILT_INS.get(className(value))
  if (builtIn === undefined)
    return isEmptyPrototype(prototype) && !hasContents(value) ? plainKindOf(value) : undefined
  const [kind, isGenuine] = builtIn
  return isGenuine(value) && hasDepthOf(kind, value) ? kind : undefined
}

/** A module's namespace is plain data too, but `arguments`, `Math` and the like are not. */
function plainKindOf(value: object): 'object' | undefined {
  const tag = Object.prototype.toString.call(value)
  return tag === '[object Object]' || tag === '[object Module]' ? 'object' : undefined
}

/**
 * Parsers of queries and cookies give their results an empty prototype, because V8 makes such
 * objects faster than those with none. They inherit nothing that a plain object would lose.
 */
function isEmptyPrototype(prototype: object): boolean {
  if (types.isProxy(prototype) || Reflect.ownKeys(prototype).length > 0) return false
  return kindOf(prototype) === 'object'
}

/** These built-ins lose their tag with their prototype, but keep their contents. */
function hasContents(value: object): boolean {
  return [types.isMap, types.isSet, types.isAnyArrayBuffer, types.isArrayBufferView].some((is) =>
    is(value),
  )
}

/** The kind that an object would be if it were genuine, as a Proxy of a `Map` is not. */
export function apparentKindOf(value: object): Kind | undefined {
  if (Reflect.getPrototypeOf(value) === Buffer.prototype) return 'buffer'
  const kind = BUILT_INS.get(className(value))?.[0]
  return kind !== undefined && hasDepthOf(kind, value) ? kind : undefined
}

/** The values of these classes are primitives or functions, or are refused as a missing `await`. */
const NOT_DATA = ['String', 'Number', 'Boolean', 'BigInt', 'Symbol', 'Function', 'Promise']

/** True if no user's type may claim the objects with this prototype, of whichever realm it is. */
export function isBuiltInPrototype(prototype: object): boolean {
  if (prototype === Buffer.prototype || prototype === Date.prototype) return true
  const maker: unknown = Reflect.getOwnPropertyDescriptor(prototype, 'constructor')?.value
  if (typeof maker !== 'function') return false
  const isNative = /\[native code\]\s*\}$/.test(Function.prototype.toString.call(maker))
  return isNative && (BUILT_INS.has(maker.name) || NOT_DATA.includes(maker.name))
}

/** A user's class may have a built-in's name, but its chain of prototypes is longer. */
function hasDepthOf(kind: Kind, value: object): boolean {
  return prototypeCount(value) === (kind === 'object' ? 1 : kind === 'typedArray' ? 3 : 2)
}

export function className(value: object): string {
  const prototype = Reflect.getPrototypeOf(value) ?? {}
  const maker: unknown = Reflect.getOwnPropertyDescriptor(prototype, 'constructor')?.value
  return typeof maker === 'function' ? maker.name : ''
}

/**
 * Fake timers replace `Date` with a subclass, whose instances name the real `Date` as their
 * constructor.
 */
function isFakeTimersDate(date: Date): boolean {
  const named: unknown = Reflect.getOwnPropertyDescriptor(date, 'constructor')?.value
  return (
    Reflect.getPrototypeOf(date) === Date.prototype ||
    (typeof named === 'function' && named.name === 'Date')
  )
}

/**
 * A buffer that has been transferred away is empty, and unlike other empty ones cannot be copied.
 */
export function isDetached(value: object, kind: Kind): boolean {
  if (kind !== 'buffer' && kind !== 'typedArray' && kind !== 'arrayBuffer') return false
  const bytes = value as ArrayBuffer | ArrayBufferView
  if (bytes.byteLength > 0) return false
  try {
    new Uint8Array(ArrayBuffer.isView(bytes) ? bytes.buffer : bytes)
    return false
  } catch {
    return true
  }
}

function prototypeCount(value: object): number {
  const prototype = Reflect.getPrototypeOf(value)
  return prototype === null ? 0 : 1 + prototypeCount(prototype)
}

export function hasSymbolKeys(value: object): boolean {
  const symbols = Object.getOwnPropertySymbols(value)
  return symbols.length > 0 && symbols.some((symbol) => isEnumerable(value, symbol))
}

function isEnumerable(value: object, key: symbol): boolean {
  return Object.prototype.propertyIsEnumerable.call(value, key)
}

/** True if a built-in object was given properties, which its encoding has no room for. */
export function hasExtraProperties(value: object, elements = 0): boolean {
  // Listing a typed array's properties would list every element. A new view of it has only those.
  if (types.isTypedArray(value)) return !isDeepStrictEqual(value, value.subarray())
  return Object.values(value).length > elements || hasSymbolKeys(value)
}

// A Proxy of a plain object or an array is read like any other. A Proxy of a built-in is not that
// built-in, and shows its contents only if its handler forwards the methods, as Vue's does.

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

/** Like `kindOf`, but a revoked Proxy is refused by name and not with a bare `TypeError`. */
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
