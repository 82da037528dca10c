import { types } from 'node:util'
import { KiB, MAX_ARRAY_LENGTH, MAX_VALUE_DEPTH } from '../base/limits.js'
import { quote } from '../errors.js'
import { ByteSink } from './byte-sink.js'
import {
  apparentKindOf,
  className,
  hasExtraProperties,
  hasSymbolKeys,
  isDetached,
  type Kind,
} from './kinds.js'
import { copyThroughProxy, kindUnlessRevoked, refuseProxy } from './proxies.js'
import { fieldStep, Refusal } from './refusal.js'
import type { ShapeTable } from './shapes.js'
import { SHORT, Tag, TYPED_ARRAYS } from './value-format.js'

const LARGE_PART = 4 * KiB

/** What `Date` was before any fake timers took its place. */
const timeOf = Function.prototype.call.bind(Reflect.get(Date.prototype, 'getTime')) as (
  date: object,
) => number

/** A part that is being written, and those that it lies within. */
interface Nest {
  readonly value: object
  readonly outer: Nest | undefined
  /** How many lie around it. */
  readonly depth: number
}

/**
 * Checks a value and encodes it, in one pass. Each property is read once, so no getter or proxy can
 * show one thing to the check and another to the encoder.
 */
export class ValueWriter {
  readonly sink: ByteSink
  readonly #shapes: ShapeTable
  /** Large parts are walked once, since a few shared ones can stand for an immense tree. */
  #largeParts: Map<object, { start: number; end: number; depth: number }> | undefined

  constructor(shapes: ShapeTable, limit: number) {
    this.#shapes = shapes
    this.sink = new ByteSink(limit)
  }

  /** It leaves the bytes in `sink`. A writer that has thrown must not be used again. */
  write(value: unknown): void {
    if (value === undefined) throw Refusal.invalid('undefined', 'Use null, or delete the key.')
    this.#any(value, undefined)
    this.sink.expect(0)
    this.#largeParts = undefined
  }

  #any(value: unknown, outer: Nest | undefined): void {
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

  #part(value: object, outer: Nest | undefined): void {
    const depth = outer === undefined ? 0 : outer.depth + 1
    const known = this.#largeParts?.get(value)
    if (known !== undefined && depth <= known.depth) return this.sink.repeat(known.start, known.end)
    checkNoCycle(value, outer)
    const start = this.sink.length
    const kind = kindUnlessRevoked(value)
    const nest = { value, outer, depth }
    if (kind === 'object') this.#object(value as Record<string, unknown>, nest)
    else if (kind === 'array') this.#array(value as unknown[], nest)
    else if (kind !== undefined) this.#builtIn(value, kind, nest)
    else this.#proxy(value, nest)
    const end = this.sink.length
    if (depth > 0 && end - start >= LARGE_PART)
      (this.#largeParts ??= new Map()).set(value, { start, end, depth })
  }

  #object(object: Record<string, unknown>, nest: Nest): void {
    if (hasSymbolKeys(object)) throw Refusal.invalid('an object with a symbol for a key')
    const { sink } = this
    const names = Object.keys(object)
    this.#enter(names.length, nest)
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
      // V8 finds a field much sooner in this kind of loop. The next takes whatever it leaves.
      if (shape !== undefined) {
        for (const name in object) {
          if (name !== names[i]) break
          this.#any(object[name], nest)
          i++
        }
      }
      for (; i < names.length; i++) {
        if (shape === undefined) sink.string(names[i])
        this.#any(object[names[i]], nest)
      }
    } catch (error) {
      throw Refusal.within(error, fieldStep(names[i]))
    }
  }

  #array(array: unknown[], nest: Nest): void {
    const { length } = array
    this.#list(array, length, nest, indexStep)
    let elements = 0
    for (let i = 0; i < length; i++) if (i in array) elements++
    checkNoExtras(array, elements)
  }

  #list(members: unknown[], length: number, nest: Nest, step: (index: number) => string): void {
    if (length >>> 0 !== length) throw Refusal.invalid('an array with no proper length')
    this.#enter(length, nest)
    if (length > MAX_ARRAY_LENGTH) throw Refusal.tooLong()
    if (length < SHORT) this.sink.tag(Tag.shortArray + length)
    else this.sink.counted(Tag.array, length)
    let i = 0
    try {
      for (; i < length; i++) this.#any(members[i], nest)
    } catch (error) {
      throw Refusal.within(error, step(i))
    }
  }

  /** An object of no known kind can only be stored if it is a Proxy that shows its contents. */
  #proxy(value: object, nest: Nest): void {
    const kind = types.isProxy(value) ? apparentKindOf(value) : undefined
    if (kind === undefined) throw refuseClass(value)
    if (kind !== 'map' && kind !== 'set' && kind !== 'date') throw refuseProxy(value)
    const copy = copyThroughProxy(value, kind)
    checkNoExtras(value)
    this.#builtIn(copy, kind, nest)
  }

  #builtIn(value: object, kind: Exclude<Kind, 'object' | 'array'>, nest: Nest): void {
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
          nest,
          (i) => `.${i % 2 === 0 ? 'keys' : 'values'}()[${i >> 1}]`,
        )
      }
      case 'set': {
        const parts = [...(value as Set<unknown>)]
        return this.#list(parts, parts.length, nest, (i) => `.values()[${i}]`)
      }
      case 'regExp': {
        const { source, flags, lastIndex } = value as RegExp
        sink.string(source)
        sink.string(flags)
        return this.#any(lastIndex, nest)
      }
      case 'arrayBuffer':
        return sink.buffer(new Uint8Array(value as ArrayBuffer))
      case 'typedArray':
        sink.number(TYPED_ARRAYS.findIndex(({ name }) => name === className(value)))
        return sink.buffer(value as ArrayBufferView)
    }
  }

  /** Each member takes a byte at least, so a hopeless value is refused before it is walked. */
  #enter(members: number, { depth }: Nest): void {
    if (depth >= MAX_VALUE_DEPTH) throw Refusal.tooDeep()
    this.sink.expect(members)
  }
}

function checkNoCycle(value: object, innermost: Nest | undefined): void {
  for (let nest = innermost; nest !== undefined; nest = nest.outer) {
    if (nest.value !== value) continue
    throw Refusal.invalid('a cycle', 'Refer to the outer object by its key instead.')
  }
}

function refuseClass(value: object): Refusal {
  const name = className(value)
  if (name === 'Promise') return Refusal.invalid('a Promise', 'Await it first.')
  // Spreading it would be bad advice: a URL, an Error or a private field leaves nothing.
  const what =
    name === '' ? 'an unnamed class, or an object that inherits from another' : quote(name)
  return Refusal.invalid(
    `${types.isProxy(value) ? 'a Proxy of ' : ''}an instance of ${what}`,
    'Put a string, or a plain object with the fields that you need.',
  )
}

function indexStep(index: number): string {
  return `[${index}]`
}

function checkNoExtras(value: object, elements?: number): void {
  if (!hasExtraProperties(value, elements)) return
  const what = `an instance of ${quote(className(value))} with properties added to it`
  throw Refusal.invalid(what, 'Copy it without them, or put both in an object.')
}
