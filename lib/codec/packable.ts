import { KiB, MAX_VALUE_BYTES, MAX_VALUE_DEPTH } from '../base/limits.js'
import { quote } from '../errors.js'
import { escape, survivesPacking, Tag, TYPED_ARRAYS } from './escapes.js'
import {
  className,
  hasExtraProperties,
  hasSymbolKeys,
  isDetached,
  kindOf,
  type Kind,
} from './kinds.js'
import { PackableDate } from './msgpack.js'
import { fieldStep, Refusal } from './refusal.js'
import type { ShapeTable } from './shapes.js'

/**
 * Checks a value, and copies it into a form that msgpackr keeps exactly. Each property is read
 * once, so no getter or proxy can show one thing to the check and another to the encoder.
 */
export function toPackable(value: unknown, shapes: ShapeTable): unknown {
  if (value === undefined) throw Refusal.invalid('undefined', 'Use null, or delete the key.')
  const copier = new Copier(shapes)
  const copy = copier.copy(value)
  return copier.hasEscapes ? escape(Tag.root, [copy]) : copy
}

const LARGE_PART = 4 * KiB

class Copier {
  hasEscapes = false
  readonly #shapes: ShapeTable
  readonly #ancestors: object[] = []
  /** Never more than the encoded size, so a hopeless value is refused before it fills memory. */
  #size = 0
  /** Large parts are copied once, since a few shared ones can stand for an immense tree. */
  #largeParts: Map<object, { copy: unknown; size: number; depth: number }> | undefined

  constructor(shapes: ShapeTable) {
    this.#shapes = shapes
  }

  copy(value: unknown): unknown {
    if (typeof value === 'string') return this.#string(value)
    if (typeof value === 'object') return value === null ? null : this.#part(value)
    if (typeof value === 'function') throw Refusal.invalid('a function')
    if (typeof value === 'symbol') throw Refusal.invalid('a symbol')
    return value
  }

  #grow(bytes: number): void {
    this.#size += bytes
    if (this.#size > MAX_VALUE_BYTES) throw Refusal.tooLarge()
  }

  #escape(tag: number, parts: unknown[]): unknown {
    this.hasEscapes = true
    return escape(tag, parts)
  }

  #string(text: string): unknown {
    this.#grow(text.length)
    return survivesPacking(text) ? text : this.#escape(Tag.utf16, [Buffer.from(text, 'utf16le')])
  }

  #part(value: object): unknown {
    const depth = this.#ancestors.length
    const known = this.#largeParts?.get(value)
    if (known !== undefined && depth <= known.depth) {
      this.#grow(known.size)
      return known.copy
    }
    if (depth > 0 && this.#ancestors.includes(value)) {
      throw Refusal.invalid('a cycle', 'Refer to the outer object by its key instead.')
    }
    const sizeBefore = this.#size
    this.#ancestors.push(value)
    const copy = this.#ofKind(value, kindOf(value))
    this.#ancestors.pop()
    const size = this.#size - sizeBefore
    if (size >= LARGE_PART) (this.#largeParts ??= new Map()).set(value, { copy, size, depth })
    return copy
  }

  #ofKind(value: object, kind: Kind | undefined): unknown {
    if (kind === undefined) throw refuseClass(className(value))
    if (kind === 'object') return this.#object(value)
    if (kind === 'array') return this.#array(value as unknown[])
    if (isDetached(value, kind))
      throw Refusal.invalid('a detached buffer', 'Put it before it is transferred.')
    checkNoExtras(value)
    switch (kind) {
      case 'date':
        return new PackableDate(PackableDate.prototype.getTime.call(value))
      case 'buffer':
        return this.#bytes(value as Buffer)
      case 'map': {
        const parts = [...(value as Map<unknown, unknown>)].flat()
        const step = (i: number): string => `.${i % 2 === 0 ? 'keys' : 'values'}()[${i >> 1}]`
        return this.#escape(Tag.map, this.#list(parts, step))
      }
      case 'set': {
        const parts = [...(value as Set<unknown>)]
        return this.#escape(
          Tag.set,
          this.#list(parts, (i) => `.values()[${i}]`),
        )
      }
      case 'regExp': {
        const { source, flags, lastIndex } = value as RegExp
        return this.#escape(Tag.regExp, [this.#string(source), flags, this.copy(lastIndex)])
      }
      case 'arrayBuffer':
        return this.#escape(Tag.arrayBuffer, [this.#bytes(new Uint8Array(value as ArrayBuffer))])
      case 'typedArray': {
        const type = TYPED_ARRAYS.findIndex(({ name }) => name === className(value))
        return this.#escape(Tag.typedArray, [type, this.#bytes(value as ArrayBufferView)])
      }
    }
  }

  #bytes(view: ArrayBufferView): Buffer {
    this.#grow(view.byteLength)
    return Buffer.from(view.buffer, view.byteOffset, view.byteLength)
  }

  #enter(members: number): void {
    if (this.#ancestors.length > MAX_VALUE_DEPTH) throw Refusal.tooDeep()
    this.#grow(members)
  }

  #array(array: unknown[]): unknown[] {
    const copy = this.#list(array, indexStep)
    let elements = 0
    for (let i = 0; i < copy.length; i++) if (copy[i] !== undefined || i in array) elements++
    checkNoExtras(array, elements)
    return copy
  }

  #list(members: unknown[], step: (index: number) => string): unknown[] {
    const { length } = members
    this.#enter(length)
    const copy: unknown[] = []
    try {
      while (copy.length < length) copy.push(this.copy(members[copy.length]))
    } catch (error) {
      throw Refusal.within(error, step(copy.length))
    }
    return copy
  }

  #object(object: object): unknown {
    const fields: Record<string, unknown> = { ...object }
    if (hasSymbolKeys(fields)) throw Refusal.invalid('an object with a symbol for a key')
    const names = Object.keys(fields)
    this.#enter(names.length)
    for (const name in fields) {
      if (!Object.prototype.hasOwnProperty.call(fields, name)) continue
      try {
        const field = fields[name]
        const copy = this.copy(field)
        if (typeof copy === 'object') fields[name] = copy
      } catch (error) {
        throw Refusal.within(error, fieldStep(name))
      }
    }
    if (this.#shapes.share(names)) return fields

    if (names.every((name) => name !== '__proto__' && survivesPacking(name))) {
      // Packed as a plain MessagePack map, which unpacks as an object.
      const map = new Map<unknown, unknown>()
      for (const name of names) map.set(this.#string(name), fields[name])
      return map
    }
    return this.#escape(
      Tag.object,
      names.flatMap((name) => [this.#string(name), fields[name]]),
    )
  }
}

function refuseClass(name: string): Refusal {
  if (name === 'Promise') return Refusal.invalid('a Promise', 'Await it first.')
  const what = name === '' ? 'an unnamed class' : quote(name)
  return Refusal.invalid(
    `an instance of ${what}`,
    'Convert it to plain data, as with { ...value }.',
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
