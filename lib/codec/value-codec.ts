import { KiB, MAX_VALUE_BYTES, MiB } from '../base/limits.js'
import { isExhaustion, messageOf, PactError } from '../errors.js'
import { isEscape, revive } from './escapes.js'
import { describeKey, type Key } from './keys.js'
import { Packr, RESET_BUFFER_MODE, REUSE_BUFFER_MODE, Unpackr } from './msgpack.js'
import { toPackable } from './packable.js'
import { Refusal } from './refusal.js'
import { MAX_SHAPES, ShapeTable, type Shape } from './shapes.js'
import {
  keyLength,
  keyOf,
  makeVersion,
  valueLength,
  VERSION_HEADER,
  type Version,
} from './version.js'

/** In this mode `pack` returns msgpackr's own buffer, marked with where the value lies in it. */
const IN_PLACE = REUSE_BUFFER_MODE | RESET_BUFFER_MODE
type Packed = Buffer & { start: number; end: number }

/** msgpackr has a faster way with strings, which it takes only this near the start of a buffer. */
const SMALL = Buffer.alloc(139)

export function valueOfKey(key: Key): string {
  return `For the key ${describeKey(key)}, value`
}

/** Turns one store's values into bytes and back. */
export class ValueCodec {
  readonly shapes: ShapeTable

  /** msgpackr's copy of the shape table. It never meets an object of any other shape. */
  readonly #structures: string[][] = []
  readonly #packr = new Packr({
    structures: this.#structures,
    maxSharedStructures: MAX_SHAPES,
    maxOwnStructures: 0,
    variableMapSize: true,
    useBigIntExtension: true,
    useToJSON: false,
  })
  readonly #unpackr = new Unpackr({
    structures: this.#structures,
    mapsAsObjects: true,
    copyBuffers: true,
  })

  /** With no room for shapes, its bytes mean the same to every store. */
  constructor(mostShapes = MAX_SHAPES) {
    this.shapes = new ShapeTable((shape) => this.#teach(shape), mostShapes)
  }

  encode(key: Key, value: unknown): Version {
    try {
      const packed = this.#pack(value)
      return makeVersion(key, packed, packed.start, packed.end - packed.start)
    } catch (error) {
      throw error instanceof Refusal ? error.toPactError(valueOfKey(key)) : error
    }
  }

  decode({ bytes, at }: Version): unknown {
    try {
      return this.fromBytes(
        bytes,
        at + VERSION_HEADER + keyLength(bytes, at),
        valueLength(bytes, at),
      )
    } catch (cause) {
      if (isExhaustion(cause)) throw cause
      const message =
        `The value of ${describeKey(keyOf(bytes, at))} passed its checksum, but cannot be decoded ` +
        `(${messageOf(cause)}). Put it again, or restore the store from a backup.`
      throw new PactError('PACT_CORRUPT', message, { cause })
    }
  }

  /** A value without a key. `subject` gives what a refusal calls it. */
  toBytes(value: unknown, subject: () => string): Buffer {
    try {
      const packed = this.#pack(value)
      return Buffer.from(packed.subarray(packed.start, packed.end))
    } catch (error) {
      throw error instanceof Refusal ? error.toPactError(subject()) : error
    }
  }

  fromBytes(bytes: Buffer, start = 0, length = bytes.length): unknown {
    const value = this.#unpack(bytes, start, length)
    return isEscape(value) ? revive(value) : value
  }

  /** Valid until the next call. */
  #pack(value: unknown): Packed {
    const packed = this.#packr.pack(toPackable(value, this.shapes), IN_PLACE) as Packed
    // Otherwise msgpackr would keep the room that one huge value needed.
    if (packed.length > 8 * MiB) this.#packr.useBuffer(Buffer.allocUnsafeSlow(64 * KiB))
    if (packed.end - packed.start > MAX_VALUE_BYTES) throw Refusal.tooLarge()
    return packed
  }

  #unpack(bytes: Buffer, start: number, length: number): unknown {
    if (length > SMALL.length) return this.#unpackr.unpack(bytes, { start, end: start + length })
    for (let i = 0; i < length; i++) SMALL[i] = bytes[start + i]
    return this.#unpackr.unpack(SMALL, length)
  }

  /** msgpackr numbers shapes in the order in which it first packs them. */
  #teach(shape: Shape): void {
    this.#packr.pack(Object.fromEntries(shape.map((name) => [name, null])), IN_PLACE)
    const learnt = this.#structures.at(this.shapes.all.length)
    if (JSON.stringify(learnt) !== JSON.stringify(shape)) {
      throw new Error('msgpackr numbered a shape differently from the shape table')
    }
  }
}
