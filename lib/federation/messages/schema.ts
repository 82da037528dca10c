import { MAX_ARRAY_LENGTH } from '../../base/limits.js'
import type { WireReader, WireWriter } from './wire.js'

/**
 * Describes one part of a message: its TypeScript type, its bytes, and the checks made when it
 * arrives. Schemas are built from smaller ones with the functions below. Both ends know each
 * message's schema, so no field names or types travel.
 */
export interface Schema<T> {
  /**
   * A description of everything that decides the bytes. A test compares it with the released
   * protocol.
   */
  readonly layout: string
  /** Checks a value only as far as is needed to choose among the alternatives of an `either`. */
  matches(value: unknown): boolean
  write(writer: WireWriter, value: T): void
  /** Reads a value, or throws if the bytes are malformed. */
  read(reader: WireReader): T
}

/** The type of the values that a schema describes. */
export type Of<S> = S extends Schema<infer T> ? T : never

export const text: Schema<string> = {
  layout: 'text',
  matches: (value) => typeof value === 'string',
  write: (writer, value) => writer.text(value),
  read: (reader) => reader.text(),
}

export const number: Schema<number> = {
  layout: 'number',
  matches: (value) => typeof value === 'number',
  write: (writer, value) => writer.number(value),
  read: (reader) => reader.number(),
}

/** A whole number that is not negative, which takes one byte if it is small. */
export const count: Schema<number> = {
  layout: 'count',
  matches: (value) => typeof value === 'number',
  write: (writer, value) => writer.count(value),
  read: (reader) => reader.count(),
}

export const bytes: Schema<Buffer> = {
  layout: 'bytes',
  matches: (value) => Buffer.isBuffer(value),
  write: (writer, value) => writer.bytes(value),
  read: (reader) => reader.bytes(),
}

export const flag: Schema<boolean> = literal(false, true)

/** Text that must pass a test when it arrives. */
export function textThat(passes: (text: string) => boolean): Schema<string> {
  return {
    ...text,
    read(reader) {
      const value = reader.text()
      return passes(value) ? value : malformed()
    },
  }
}

/** One of some constants. It travels as its index, or as nothing if there is only one. */
export function literal<const T extends unknown[]>(...allowed: T): Schema<T[number]> {
  const isChoice = allowed.length > 1
  return {
    layout: choiceOf(allowed.map((value) => JSON.stringify(value))),
    matches: (value) => allowed.includes(value),
    write(writer, value) {
      if (isChoice) writer.byte(allowed.indexOf(value))
    },
    read: (reader) => (isChoice ? chosen(reader, allowed) : allowed[0]),
  }
}

/** A value that may be `undefined`. A flag travels before it. */
export function optional<T>(schema: Schema<T>): Schema<T | undefined> {
  return {
    layout: choiceOf(['absent', schema.layout]),
    matches: (value) => value === undefined || schema.matches(value),
    write(writer, value) {
      flag.write(writer, value !== undefined)
      if (value !== undefined) schema.write(writer, value)
    },
    read: (reader) => (flag.read(reader) ? schema.read(reader) : undefined),
  }
}

/** A tagged union: the index of the first alternative that matches, and then its bytes. */
export function either<S extends Schema<unknown>[]>(...schemas: S): Schema<Of<S[number]>> {
  return {
    layout: choiceOf(schemas.map(({ layout }) => layout)),
    matches: (value) => schemas.some((schema) => schema.matches(value)),
    write(writer, value) {
      const index = schemas.findIndex((schema) => schema.matches(value))
      writer.byte(index)
      if (index >= 0) schemas[index].write(writer, value)
    },
    read: (reader) => chosen(reader, schemas).read(reader) as Of<S[number]>,
  }
}

/**
 * A count, and then the members. A list that arrives with a length outside the bounds is malformed.
 */
export function list<T>(schema: Schema<T>, min = 0, max = MAX_ARRAY_LENGTH): Schema<readonly T[]> {
  return {
    layout: `list of ${schema.layout}`,
    matches: Array.isArray,
    write(writer, members) {
      writer.count(members.length)
      for (const member of members) schema.write(writer, member)
    },
    read(reader) {
      const length = reader.count()
      if (length < min || length > Math.min(max, reader.bytesLeft)) malformed()
      const members: T[] = []
      while (members.length < length) members.push(schema.read(reader))
      return members
    },
  }
}

/** A fixed number of members, in order. */
export function tuple<S extends Schema<unknown>[]>(
  ...schemas: S
): Schema<Readonly<{ [I in keyof S]: Of<S[I]> }>> {
  return {
    layout: `[${schemas.map(({ layout }) => layout).join(', ')}]`,
    matches: Array.isArray,
    write(writer, members) {
      for (let i = 0; i < schemas.length; i++) schemas[i].write(writer, members[i])
    },
    read: (reader) => schemas.map((schema) => schema.read(reader)) as never,
  }
}

/**
 * An object, as its fields in order. In an `either`, its first field must tell it from the others.
 */
export function record<S extends Record<string, Schema<unknown>>>(
  schemas: S,
): Schema<{ readonly [K in keyof S]: Of<S[K]> }> {
  const fields = Object.entries(schemas).map(([name, schema]) => ({ name, schema }))
  const [first] = fields
  return {
    layout: `{${fields.map(({ name, schema }) => `${name}: ${schema.layout}`).join(', ')}}`,
    matches: (value) => isObject(value) && first.schema.matches(value[first.name]),
    write(writer, object) {
      for (const { name, schema } of fields) schema.write(writer, object[name])
    },
    read(reader) {
      const object: Record<string, unknown> = {}
      for (const { name, schema } of fields) object[name] = schema.read(reader)
      return object as never
    },
  }
}

function choiceOf(layouts: string[]): string {
  return layouts.length === 1 ? layouts[0] : `(${layouts.join(' | ')})`
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null
}

function chosen<T>(reader: WireReader, choices: readonly T[]): T {
  const index = reader.byte()
  return index < choices.length ? choices[index] : malformed()
}

function malformed(): never {
  throw new Error('it is malformed')
}
