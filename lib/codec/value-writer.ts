import { Buffer } from 'node:buffer'
import { types } from 'node:util'
import { KiB, MAX_ARRAY_LENGTH, MAX_VALUE_DEPTH, MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { quote } from '../errors.js'
import {
  apparentKindOf,
  className,
  copyThroughProxy,
  hasExtraProperties,
  hasSymbolKeys,
  isDetached,
  kindUnlessRevoked,
  refuseProxy,
  type Kind,
} from './kinds.js'
import { fieldStep, Refusal } from './refusal.js'
import type { ShapeTable } from './shapes.js'
import { isOpaque, type TypeTable, type UserType } from './user-types.js'
import { SHORT, SMALL_NUMBERS, Tag, TYPED_ARRAYS, writeCounted } from './value-format.js'

/** A nested object whose encoding has at least this many bytes is recorded in `#largeParts`. */
const LARGE_PART = 4 * KiB

/** The real `getTime`, taken before fake timers can replace `Date`. */
const timeOf = Function.prototype.call.bind(Reflect.get(Date.prototype, 'getTime')) as (
  date: object,
) => number

/** An object or array that is being written, linked to the containers around it. */
interface Container {
  readonly value: object
  readonly outer: Container | undefined
  /** The number of containers around this one. */
  readonly depth: number
}

/**
 * Checks a value and encodes it, in one pass. Each property is read once, so no getter or proxy can
 * show one thing to the check and another to the encoder.
 */
export class ValueWriter {
  readonly sink: ByteSink
  readonly #shapes: ShapeTable
  readonly #types: TypeTable
  readonly #hasTypes: boolean
  /**
   * Where each large part was written. A repeat is copied and not walked again, because a few
   * shared parts can stand for an immense tree.
   */
  #largeParts: Map<object, { start: number; end: number; depth: number }> | undefined

  constructor(shapes: ShapeTable, limit: number, types: TypeTable) {
    this.#shapes = shapes
    this.#types = types
    this.#hasTypes = types.byPrototype.size > 0
    this.sink = new ByteSink(limit)
  }

  /** Encodes a value into `sink`. A writer that has thrown must not be used again. */
  write(value: unknown): void {
    if (value === undefined) throw Refusal.invalid('undefined', 'Use null, or delete the key.')
    this.#any(value, undefined)
    this.sink.expect(0)
    this.#largeParts = undefined
  }

  #any(value: unknown, outer: Container | undefined): void {
    const { sink } = this
    if (typeof value === 'string') return sink.string(value)
    if (typeof value === 'number') return sink.number(value)
    if (value === null) return sink.tag(Tag.null)
    if (typeof value === 'object') return this.#part(value, outer)
    if (typeof value === 'boolean') return sink.tag(value ? Tag.true : Tag.false)
    if (value === undefined) return sink.tag(Tag.undefined)
    if (typeof value !== 'bigint') throw Refusal.invalid(`a ${typeof value}`)
    if (value < 0n) sink.tag(Tag.negative)
    sink.tag(Tag.bigint)
    sink.string((value < 0n ? -value : value).toString(16))
  }

  #part(value: object, outer: Container | undefined): void {
    const depth = outer === undefined ? 0 : outer.depth + 1
    const known = this.#largeParts?.get(value)
    if (known !== undefined && depth <= known.depth) return this.sink.repeat(known.start, known.end)
    checkNoCycle(value, outer)
    const start = this.sink.length
    const kind = kindUnlessRevoked(value)
    const container = { value, outer, depth }
    const type = this.#hasTypes && this.#types.byPrototype.get(Reflect.getPrototypeOf(value))
    if (type) this.#instance(type.name, encodedForm(type, value), container)
    else if (kind === 'object') this.#object(value as Record<string, unknown>, container)
    else if (kind === 'array') this.#array(value as unknown[], container)
    else if (kind !== undefined) this.#builtIn(value, kind, container)
    else if (isOpaque(value)) this.#instance(value.type, value.encoded, container)
    else this.#proxy(value, container)
    const end = this.sink.length
    if (depth > 0 && end - start >= LARGE_PART)
      (this.#largeParts ??= new Map()).set(value, { start, end, depth })
  }

  #object(object: Record<string, unknown>, container: Container): void {
    if (hasSymbolKeys(object)) throw Refusal.invalid('an object with a symbol for a key')
    const { sink } = this
    const names = Object.keys(object)
    this.#enter(names.length, container)
    const shape = this.#shapes.numberOf(names)
    if (shape === undefined) {
      sink.counted(Tag.object, names.length)
    } else if (shape < SHORT) {
      sink.tag(Tag.shape + shape)
    } else {
      sink.tag(Tag.laterShape + (shape % SHORT))
      sink.tag(Math.floor(shape / SHORT))
    }
    let i = 0
    try {
      // V8 finds a field much faster in a `for...in` loop. The second loop takes any fields that
      // this one leaves.
      if (shape !== undefined) {
        for (const name in object) {
          if (name !== names[i]) break
          this.#any(object[name], container)
          i++
        }
      }
      for (; i < names.length; i++) {
        if (shape === undefined) sink.string(names[i])
        this.#any(object[names[i]], container)
      }
    } catch (error) {
      throw Refusal.within(error, fieldStep(names[i]))
    }
  }

  #array(array: unknown[], container: Container): void {
    const { length } = array
    this.#list(array, length, container, indexStep)
    let elements = 0
    for (let i = 0; i < length; i++) if (i in array) elements++
    checkNoExtras(array, elements)
  }

  #list(
    members: unknown[],
    length: number,
    container: Container,
    step: (index: number) => string,
  ): void {
    if (length >>> 0 !== length) throw Refusal.invalid('an array with no proper length')
    this.#enter(length, container)
    if (length > MAX_ARRAY_LENGTH) throw Refusal.tooLong()
    if (length < SHORT) this.sink.tag(Tag.shortArray + length)
    else this.sink.counted(Tag.array, length)
    let i = 0
    try {
      for (; i < length; i++) this.#any(members[i], container)
    } catch (error) {
      throw Refusal.within(error, step(i))
    }
  }

  #instance(type: string, encoded: unknown, container: Container): void {
    if (this.#types.others === 'unsendable') throw Refusal.unsendable(`the type ${quote(type)}`)
    if (container.depth >= MAX_VALUE_DEPTH)
      throw Refusal.tooDeep(`Flatten it, or see that the encode of ${quote(type)} comes to an end.`)
    this.sink.tag(Tag.instance)
    this.sink.string(type)
    // An `encode` may fill the same object each time, so no part counts as a repeat across calls.
    const outerParts = this.#largeParts
    this.#largeParts = undefined
    try {
      this.#any(encoded, container)
    } catch (error) {
      throw Refusal.within(error, `<encoded ${quote(type).slice(1, -1)}>`)
    }
    this.#largeParts = outerParts
  }

  /** An object of no known kind can only be stored if it is a Proxy that shows its contents. */
  #proxy(value: object, container: Container): void {
    const kind = types.isProxy(value) ? apparentKindOf(value) : undefined
    if (kind === undefined) throw refuseClass(value, this.#types)
    if (kind !== 'map' && kind !== 'set' && kind !== 'date') throw refuseProxy(value)
    const copy = copyThroughProxy(value, kind)
    checkNoExtras(value)
    this.#builtIn(copy, kind, container)
  }

  #builtIn(value: object, kind: Exclude<Kind, 'object' | 'array'>, container: Container): void {
    if (isDetached(value, kind))
      throw Refusal.invalid('a detached buffer', 'Put it before it is transferred.')
    checkNoExtras(value)
    const { sink } = this
    if (kind !== 'buffer') sink.tag(Tag[kind])
    switch (kind) {
      case 'buffer':
        return sink.buffer(value as Buffer)
      case 'date':
        return sink.number(timeOf(value))
      case 'map': {
        const parts = [...(value as Map<unknown, unknown>)].flat()
        return this.#list(
          parts,
          parts.length,
          container,
          (i) => `.${i % 2 === 0 ? 'keys' : 'values'}()[${i >> 1}]`,
        )
      }
      case 'set': {
        const parts = [...(value as Set<unknown>)]
        return this.#list(parts, parts.length, container, (i) => `.values()[${i}]`)
      }
      case 'regExp': {
        const { source, flags, lastIndex } = value as RegExp
        sink.string(source)
        sink.string(flags)
        return this.#any(lastIndex, container)
      }
      case 'arrayBuffer':
        return sink.buffer(new Uint8Array(value as ArrayBuffer))
      case 'typedArray':
        sink.number(TYPED_ARRAYS.findIndex(({ name }) => name === className(value)))
        return sink.buffer(value as ArrayBufferView)
    }
  }

  /** Each member takes a byte at least, so a hopeless value is refused before it is walked. */
  #enter(members: number, { depth }: Container): void {
    if (depth >= MAX_VALUE_DEPTH) throw Refusal.tooDeep()
    this.sink.expect(members)
  }
}

function checkNoCycle(value: object, parent: Container | undefined): void {
  for (let container = parent; container !== undefined; container = container.outer) {
    if (container.value !== value) continue
    throw Refusal.invalid('a cycle', 'Refer to the outer object by its key instead.')
  }
}

/** Calls a user's `encode`, and refuses the results that are sure to be mistakes. */
function encodedForm(type: UserType, instance: object): unknown {
  let encoded: unknown
  try {
    encoded = type.encode(instance)
  } catch (cause) {
    throw Refusal.encodeThrew(type.name, cause)
  }
  if (encoded !== undefined && !types.isPromise(encoded)) return encoded
  void encoded?.catch(ignore)
  throw Refusal.invalid(
    `an instance whose encode returned ${encoded === undefined ? 'undefined' : 'a Promise'}`,
    `Have the encode of the type ${quote(type.name)} return the data, synchronously.`,
  )
}

function refuseClass(value: object, table: TypeTable): Refusal {
  const name = className(value)
  if (name === 'Promise') return Refusal.invalid('a Promise', 'Await it first.')
  const what =
    name === '' ? 'an unnamed class, or an object that inherits from another' : quote(name)
  if (table.others === 'unsendable') return Refusal.unsendable(what)
  return Refusal.invalid(
    `${types.isProxy(value) ? 'a Proxy of ' : ''}an instance of ${what}`,
    adviceOnClass(value, table),
  )
}

function adviceOnClass(value: object, { byPrototype }: TypeTable): string {
  for (const [prototype, { name }] of byPrototype) {
    if (Object.prototype.isPrototypeOf.call(prototype, value))
      return `It would come back as its parent, the type ${quote(name)}. Add its own class to the option types.`
    if (
      className(value) !== '' &&
      className(Object.create(prototype) as object) === className(value)
    )
      return `In the option types, ${quote(name)} has another class of that name, as after a reload or from a second copy of a package.`
  }
  // Spreading it would be bad advice: a URL, an Error or a private field leaves nothing.
  return 'Put a string, or a plain object with the fields that you need. Or add its class to the option types of open.'
}

function indexStep(index: number): string {
  return `[${index}]`
}

function checkNoExtras(value: object, elements?: number): void {
  if (!hasExtraProperties(value, elements)) return
  const what = `an instance of ${quote(className(value))} with properties added to it`
  throw Refusal.invalid(what, 'Copy it without them, or put both in an object.')
}

const USUAL_ROOM = 64 * KiB
const LONGEST_HEADER = 9

/** The output of a `ValueWriter`: a buffer that grows up to a limit. */
class ByteSink {
  bytes = Buffer.allocUnsafeSlow(USUAL_ROOM)
  length = 0
  readonly #limit: number

  constructor(limit: number) {
    this.#limit = limit
  }

  reset(): void {
    this.length = 0
    // The buffer is replaced, or it would keep the room that one huge value needed.
    if (this.bytes.length > 8 * MiB) this.bytes = Buffer.allocUnsafeSlow(USUAL_ROOM)
  }

  /** Throws if this many more bytes would pass the limit. */
  expect(count: number): void {
    if (this.length + count > this.#limit) throw Refusal.tooLarge()
  }

  tag(tag: number): void {
    this.#makeRoom(1)
    this.bytes[this.length++] = tag
  }

  counted(tag: number, count: number): void {
    this.#makeRoom(1)
    this.length = writeCounted(this.bytes, this.length, tag, count)
  }

  number(number: number): void {
    if (number >>> 0 === number) {
      if (number < SMALL_NUMBERS) this.tag(Tag.smallNumber + number)
      else this.counted(Tag.number, number)
    } else if (-number >>> 0 === -number) {
      this.tag(Tag.negative)
      this.number(-number)
    } else {
      this.tag(Tag.float)
      this.length = this.bytes.writeDoubleLE(number, this.length)
    }
  }

  string(text: string): void {
    if (text.length < SHORT ? this.#shortAscii(text) : this.#longAscii(text)) return
    if (!text.isWellFormed()) {
      this.tag(Tag.utf16)
      return this.buffer(Buffer.from(text, 'utf16le'))
    }
    const size = Buffer.byteLength(text)
    if (size < SHORT) this.tag(Tag.shortString + size)
    else this.counted(Tag.string, size)
    this.#makeRoom(size)
    this.length += this.bytes.write(text, this.length, size)
  }

  buffer({ buffer, byteOffset, byteLength }: ArrayBufferView): void {
    this.#makeRoom(byteLength)
    this.counted(Tag.buffer, byteLength)
    this.#makeRoom(byteLength)
    this.bytes.set(new Uint8Array(buffer, byteOffset, byteLength), this.length)
    this.length += byteLength
  }

  /** Appends a copy of some bytes that have already been written. */
  repeat(start: number, end: number): void {
    this.#makeRoom(end - start)
    this.bytes.copyWithin(this.length, start, end)
    this.length += end - start
  }

  /**
   * Writes a short string, or returns false if it is not ASCII. This loop is faster than a call
   * into Node.
   */
  #shortAscii(text: string): boolean {
    this.#makeRoom(1 + text.length)
    const { bytes, length: at } = this
    let bits = 0
    for (let i = 0; i < text.length; i++) bits |= bytes[at + 1 + i] = text.charCodeAt(i)
    if (bits >= 0x80) return false
    bytes[at] = Tag.shortString + text.length
    this.length += 1 + text.length
    return true
  }

  /**
   * Writes a long string, or returns false if it is not ASCII. Measuring a string costs more than
   * writing it, so this writes first. Only ASCII takes one byte for each character.
   */
  #longAscii(text: string): boolean {
    const { length } = text
    this.#makeRoom(length)
    const start = writeCounted(this.bytes, this.length, Tag.string, length)
    // The room has four bytes to spare, so no other text can be cut off at exactly this length.
    if (this.bytes.write(text, start) !== length) return false
    this.length = start + length
    return true
  }

  /** Makes room for this many bytes, and for a tag with its count as well. */
  #makeRoom(count: number): void {
    const needed = this.length + count + LONGEST_HEADER
    if (needed <= this.bytes.length) return
    this.expect(count)
    const doubled = Math.min(2 * this.bytes.length, this.#limit + LONGEST_HEADER)
    const larger = Buffer.allocUnsafeSlow(Math.max(needed, doubled))
    this.bytes.copy(larger, 0, 0, this.length)
    this.bytes = larger
  }
}
