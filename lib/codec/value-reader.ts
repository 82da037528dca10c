import { types } from 'node:util'
import { viewOf } from '../base/bytes.js'
import { MAX_ARRAY_LENGTH } from '../base/limits.js'
import { setField } from '../base/plain-objects.js'
import { ignore } from '../base/promises.js'
import { messageOf, PactError, quote } from '../errors.js'
import { makerOf, shortAscii, type ObjectMaker, type Source } from './compiled.js'
import type { ShapeTable } from './shapes.js'
import { isTypeName, OpaqueInstance, type TypeTable, type UserType } from './user-types.js'
import { SHORT, Tag, TYPED_ARRAYS } from './value-format.js'

/** Compiling costs as much as making some hundreds of objects without it. */
const USES_BEFORE_COMPILING = 16
const NO_BYTES = Buffer.alloc(0)

/** Says that well-formed bytes hold an instance which the reader's types cannot give back. */
export class TypeFailure extends Error {
  /** Makes the error that the user sees. `subject` is what the message calls the whole value. */
  toPactError(subject: string): PactError {
    const options = 'cause' in this ? { cause: this.cause } : {}
    return new PactError('PACT_FORMAT', `${subject} ${this.message}`, options)
  }
}

/**
 * Decodes the layout of `value-format.ts`. Malformed bytes throw an error whose message the codec
 * completes, and so does a `TypeFailure`.
 */
export class ValueReader implements Source {
  readonly #shapes: ShapeTable
  readonly #types: TypeTable
  /** For each shape that is used often, a compiled function that builds its objects. */
  readonly #makers: (ObjectMaker | undefined)[] = []
  readonly #uses: number[] = []
  #bytes: Buffer = NO_BYTES
  #at = 0
  #end = 0

  constructor(shapes: ShapeTable, types: TypeTable) {
    this.#shapes = shapes
    this.#types = types
  }

  read(bytes: Buffer, start: number, length: number): unknown {
    this.#bytes = bytes
    this.#at = start
    this.#end = start + length
    const value = this.next()
    this.#bytes = NO_BYTES
    if (this.#at !== this.#end) throw new Error('it ends too soon')
    return value
  }

  next(): unknown {
    const tag = this.#bytes[this.#take(1)]
    if (tag < Tag.shape) return tag
    if (tag < Tag.laterShape) return this.#shaped(tag - Tag.shape)
    if (tag < Tag.shortArray) return this.#shaped(tag - Tag.laterShape + SHORT * this.#count(0))
    if (tag < Tag.shortString) return this.#array(tag - Tag.shortArray)
    if (tag < Tag.number) return this.#string(tag - Tag.shortString)
    if (tag < Tag.array) return this.#count(tag - Tag.number)
    if (tag === Tag.true || tag === Tag.false) return tag === Tag.true
    if (tag < Tag.string) return this.#array(this.#count(tag - Tag.array))
    if (tag < Tag.buffer) return this.#string(this.#count(tag - Tag.string))
    if (tag < Tag.object) return Buffer.from(this.#copy(this.#count(tag - Tag.buffer)))
    if (tag < Tag.object + 3) return this.#object(this.#count(tag - Tag.object))
    return this.#other(tag)
  }

  #other(tag: number): unknown {
    switch (tag) {
      case Tag.null:
        return null
      case Tag.undefined:
        return undefined
      case Tag.float:
        return this.#bytes.readDoubleLE(this.#take(8))
      case Tag.negative:
        return this.#bytes[this.#at] === Tag.bigint ? -(this.next() as bigint) : -this.#whole()
      case Tag.bigint:
        return BigInt(`0x${this.#text()}`)
      case Tag.utf16:
        return Buffer.from(this.#arrayBuffer()).toString('utf16le')
      case Tag.date:
        return new Date(this.#number())
      case Tag.map: {
        const [parts, map] = [this.#parts(), new Map()]
        if (parts.length % 2 === 1) throw new Error('it has a key with no value')
        for (let i = 0; i < parts.length; i += 2) map.set(parts[i], parts[i + 1])
        return map
      }
      case Tag.set:
        return new Set(this.#parts())
      case Tag.regExp:
        return Object.assign(new RegExp(this.#text(), this.#text()), { lastIndex: this.next() })
      case Tag.arrayBuffer:
        return this.#arrayBuffer()
      case Tag.typedArray:
        return new TYPED_ARRAYS[this.#whole()](this.#arrayBuffer())
      case Tag.instance:
        return this.#instance()
      default:
        throw new Error(`it has the unknown tag ${tag}`)
    }
  }

  #instance(): unknown {
    const { byName, others } = this.#types
    if (others === 'unsendable') throw new Error(`it has the unknown tag ${Tag.instance}`)
    const [name, encoded] = [this.#text(), this.next()]
    if (!isTypeName(name) || encoded === undefined) throw new Error('it has a malformed instance')
    if (others === 'opaque') return new OpaqueInstance(name, encoded)
    const type = byName.get(name)
    if (type === undefined) {
      throw new TypeFailure(
        `holds an instance of the type ${quote(name)}, which this store was not opened with. Add it to the option types of open.`,
      )
    }
    // The user's `decode` may itself read from the store, and so through this reader.
    const [bytes, at, end] = [this.#bytes, this.#at, this.#end]
    const instance = instanceOf(type, encoded)
    this.#bytes = bytes
    this.#at = at
    this.#end = end
    return instance
  }

  /** Moves past this many bytes, and returns the offset at which they begin. */
  #take(length: number): number {
    const at = this.#at
    if (length > this.#end - at) throw new Error('it is cut short')
    this.#at = at + length
    return at
  }

  /**
   * Reads a count of 1, 2 or 4 bytes. `step` is the tag's distance from the first of its three
   * tags.
   */
  #count(step: number): number {
    const bytes = this.#bytes
    const at = this.#take(1 << step)
    if (step === 0) return bytes[at]
    const low = bytes[at] | (bytes[at + 1] << 8)
    return step === 1 ? low : (low | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0
  }

  #string(length: number): string {
    const at = this.#take(length)
    return shortAscii(this.#bytes, at, length) ?? this.#bytes.toString('utf8', at, at + length)
  }

  /**
   * The copy gets memory of its own, because a slice of Node's shared pool would expose its
   * neighbours.
   */
  #copy(length: number): ArrayBuffer {
    return viewOf(this.#bytes, this.#take(length), length).slice().buffer
  }

  #arrayBuffer(): ArrayBuffer {
    const step = this.#count(0) - Tag.buffer
    if (step < 0 || step > 2) throw new Error('it lacks the bytes of a part')
    return this.#copy(this.#count(step))
  }

  #whole(): number {
    if (this.#bytes[this.#at] < Tag.array) return this.#number()
    throw new Error('it has something else in place of a whole number')
  }

  #number(): number {
    const number = this.next()
    if (typeof number === 'number') return number
    throw new Error('it has something else in place of a number')
  }

  #text(): string {
    const text = this.next()
    if (typeof text === 'string') return text
    throw new Error('it has something else in place of a string')
  }

  #parts(): unknown[] {
    const parts = this.next()
    if (Array.isArray(parts)) return parts
    throw new Error('it has something else in place of a list')
  }

  #array(length: number): unknown[] {
    if (length > MAX_ARRAY_LENGTH) throw new Error('it has too long an array')
    const array: unknown[] = []
    for (let i = 0; i < length; i++) array.push(this.next())
    return array
  }

  #object(fields: number): object {
    const object = {}
    for (let i = 0; i < fields; i++) setField(object, this.#text(), this.next())
    return object
  }

  #shaped(number: number): object {
    const maker = this.#makers[number]
    return maker === undefined ? this.#slowlyShaped(number) : maker(this)
  }

  #slowlyShaped(number: number): object {
    const shape = this.#shapes.all.at(number)
    if (shape === undefined) throw new Error(`it has the unknown shape ${number}`)
    while (this.#uses.length <= number) this.#makers[this.#uses.push(0) - 1] = undefined
    if (++this.#uses[number] === USES_BEFORE_COMPILING) this.#makers[number] = makerOf(shape)
    const object = {}
    for (const name of shape) setField(object, name, this.next())
    return object
  }
}

/** Calls a user's `decode`, and refuses the results that are sure to be mistakes. */
function instanceOf(type: UserType, encoded: unknown): unknown {
  const blame = () => `is intact, but the decode of the type ${quote(type.name)}`
  let instance: unknown
  try {
    instance = type.decode(encoded)
  } catch (cause) {
    throw new TypeFailure(`${blame()} threw: ${messageOf(cause)}`, { cause })
  }
  if (instance !== undefined && !types.isPromise(instance)) return instance
  void instance?.catch(ignore)
  const result = instance === undefined ? 'undefined' : 'a Promise'
  throw new TypeFailure(
    `${blame()} returned ${result}. Have it return the instance, synchronously.`,
  )
}
