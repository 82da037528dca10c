import { MAX_VALUE_BYTES } from '../base/limits.js'
import { isExhaustion, messageOf, PactError } from '../errors.js'
import { describeKey, theKey, type Key } from './keys.js'
import { Refusal } from './refusal.js'
import { MAX_SHAPES, ShapeTable } from './shapes.js'
import { NO_TYPES, OPAQUE, type TypeTable } from './user-types.js'
import { TypeFailure, ValueReader } from './value-reader.js'
import { ValueWriter } from './value-writer.js'
import {
  keyLength,
  keyOf,
  makeVersion,
  valueLength,
  VERSION_HEADER,
  type Version,
} from './version.js'

/** The words with which an error about a key's value begins. */
export function valueOfKey(key: Key): string {
  return `For ${theKey(key)}, value`
}

/**
 * Turns one store's values into bytes and back. Values have a codec of their own because they must
 * come back exactly as they were put, or be refused. General ones silently change some, such as a
 * `__proto__` key.
 */
export class ValueCodec {
  readonly shapes: ShapeTable
  readonly #limit: number
  readonly #types: TypeTable
  readonly #reader: ValueReader
  /** The codecs that `withTypes` has made. */
  readonly #variants = new WeakMap<TypeTable, ValueCodec>()
  /**
   * A writer is taken from here while it is in use, because a value's getter may itself write to
   * the store.
   */
  #idleWriter: ValueWriter | undefined
  #shapeless: ValueCodec | undefined

  /**
   * `shapes` is a store's table, or else the capacity of a new one. With a capacity of 0, values
   * refer to no shape, and so any store can decode them.
   */
  constructor(shapes: ShapeTable | number = MAX_SHAPES, limit = MAX_VALUE_BYTES, types = NO_TYPES) {
    this.shapes = typeof shapes === 'number' ? new ShapeTable(shapes) : shapes
    this.#limit = limit
    this.#types = types
    this.#reader = new ValueReader(this.shapes, types)
  }

  /** The same store's codec that needs no types, and reads each instance as an `OpaqueInstance`. */
  get opaque(): ValueCodec {
    return this.withTypes(OPAQUE)
  }

  /** The same store's codec with other types, as each open of a shared store has its own. */
  withTypes(types: TypeTable): ValueCodec {
    if (types === this.#types) return this
    let variant = this.#variants.get(types)
    if (variant === undefined)
      this.#variants.set(types, (variant = new ValueCodec(this.shapes, this.#limit, types)))
    return variant
  }

  encode(key: Key, value: unknown): Version {
    try {
      const writer = this.#write(value)
      const version = makeVersion(key, writer.sink.bytes, 0, writer.sink.length)
      this.#putBack(writer)
      return version
    } catch (error) {
      throw error instanceof Refusal ? error.toPactError(valueOfKey(key)) : error
    }
  }

  decode({ bytes, at }: Version): unknown {
    try {
      return this.#reader.read(
        bytes,
        at + VERSION_HEADER + keyLength(bytes, at),
        valueLength(bytes, at),
      )
    } catch (cause) {
      if (isExhaustion(cause)) throw cause
      const subject = `The value of ${describeKey(keyOf(bytes, at))}`
      if (cause instanceof TypeFailure) throw cause.toPactError(subject)
      const message =
        `${subject} passed its checksum, but cannot be decoded ` +
        `(${messageOf(cause)}). Put it again, or restore the store from a backup.`
      throw new PactError('PACT_CORRUPT', message, { cause })
    }
  }

  readonly decodeIfAny = (version: Version | undefined): unknown => version && this.decode(version)

  /** Encodes a value that has no key. `subject` gives the words for the value in an error. */
  toBytes(value: unknown, subject: () => string): Buffer {
    try {
      const writer = this.#write(value)
      const bytes = Buffer.from(writer.sink.bytes.subarray(0, writer.sink.length))
      this.#putBack(writer)
      return bytes
    } catch (error) {
      throw error instanceof Refusal ? error.toPactError(subject()) : error
    }
  }

  fromBytes(bytes: Buffer, start = 0, length = bytes.length): unknown {
    return this.#reader.read(bytes, start, length)
  }

  /** Returns the value as it would be read back, and throws if it cannot be stored. Adds no shape. */
  copy(value: unknown): unknown {
    const shapeless = (this.#shapeless ??= new ValueCodec(0, this.#limit, this.#types))
    return shapeless.fromBytes(shapeless.toBytes(value, () => 'The value'))
  }

  #write(value: unknown): ValueWriter {
    const writer = this.#idleWriter ?? new ValueWriter(this.shapes, this.#limit, this.#types)
    this.#idleWriter = undefined
    writer.write(value)
    return writer
  }

  #putBack(writer: ValueWriter): void {
    writer.sink.reset()
    this.#idleWriter = writer
  }
}
