// Users' classes in values. An instance is stored as the name of its type, followed by the plain
// value that the type's `encode` makes of it, which is its encoded form.
//
// The store keeps no definition of a type, so a codec needs a table of them to give instances back.
// Code that only checks, indexes or carries values uses `OPAQUE` instead, and needs no user's class.
//
// Copies of this module in one thread share an engine, and so pass each other tables and opaque
// instances. Neither may therefore be recognized by `instanceof`.
import type { Types } from '../api/options.js'
import { MAX_TYPE_NAME_LENGTH } from '../base/limits.js'
import { quote } from '../errors.js'
import { isBuiltInPrototype } from './kinds.js'

/** One entry of the option `types`. */
export interface UserType {
  readonly name: string
  encode(instance: object): unknown
  decode(encoded: unknown): unknown
}

/** What a codec does with instances of users' classes. */
export interface TypeTable {
  readonly byName: ReadonlyMap<string, UserType>
  /** Only an instance's own prototype is looked up, so a subclass never passes for its parent. */
  readonly byPrototype: ReadonlyMap<object | null, UserType>
  /**
   * What becomes of an instance whose type is not in the table.
   *
   * - `'missing'`: reading it fails. An opaque instance can still be written.
   * - `'opaque'`: it is read as an `OpaqueInstance`.
   * - `'unsendable'`: it can be neither read nor written, since the bytes are for another node.
   */
  readonly others: 'missing' | 'opaque' | 'unsendable'
}

/** The table of a store that was opened without `types`. */
export const NO_TYPES: TypeTable = { byName: new Map(), byPrototype: new Map(), others: 'missing' }
/** Reads every instance as an `OpaqueInstance`. */
export const OPAQUE: TypeTable = { ...NO_TYPES, others: 'opaque' }
/** For the messages of a federation, whose protocol has no tag for an instance. */
export const UNSENDABLE: TypeTable = { ...NO_TYPES, others: 'unsendable' }

/** Copies the checked option `types`. Throws a `TypeError` for a class that cannot have a type. */
export function typeTableOf(types: Types): TypeTable {
  const byName = new Map<string, UserType>()
  const byPrototype = new Map<object, UserType>()
  for (const [name, given] of Object.entries(types)) {
    const refuse = (problem: string) => new TypeError(`The type ${quote(name, 100)} ${problem}`)
    if (!isTypeName(name)) throw refuse(`needs a name of 1 to ${MAX_TYPE_NAME_LENGTH} characters`)
    const prototype = given.class.prototype
    if (isBuiltInPrototype(prototype))
      throw refuse('is for a built-in class, whose values the store has its own rules for')
    const twin = byPrototype.get(prototype)
    if (twin !== undefined) throw refuse(`has the same class as the type ${quote(twin.name)}`)
    const type = { name, encode: given.encode.bind(given), decode: given.decode.bind(given) }
    byName.set(name, type)
    byPrototype.set(prototype, type)
  }
  return { byName, byPrototype, others: 'missing' }
}

/** True if a type can have this name. */
export function isTypeName(name: unknown): name is string {
  return typeof name === 'string' && name.length > 0 && name.length <= MAX_TYPE_NAME_LENGTH
}

const BRAND = Symbol.for('pactdb.opaque')

/** An instance that was read without its type. Writing it stores the same instance again. */
export class OpaqueInstance {
  /** The name of the type. */
  readonly type: string
  /** The encoded form, which is never `undefined`. Any instances in it are opaque too. */
  readonly encoded: unknown

  constructor(type: string, encoded: unknown) {
    this.type = type
    this.encoded = encoded
  }

  static {
    Object.defineProperty(this.prototype, BRAND, { value: true })
  }
}

/** True for an `OpaqueInstance` from any copy of this module. */
export function isOpaque(value: unknown): value is OpaqueInstance {
  if (typeof value !== 'object' || value === null) return false
  return Object.hasOwn(Reflect.getPrototypeOf(value) ?? {}, BRAND)
}
