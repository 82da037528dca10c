import { MAX_ARRAY_LENGTH } from '../../base/limits.js'
import type { WireReader } from './wire-reader.js'
import type { WireWriter } from './wire-writer.js'

/**
 * A part of a message: its type, its bytes, and its checks. Both ends know each message's shape, so
 * no names or types travel.
 */
export interface Shape<T> {
  /** All that decides its bytes, in words. A test holds it to that of the released protocol. */
  readonly layout: string
  /** Only as much of a check as it takes to tell it from the others in an `either`. */
  suits(value: unknown): boolean
  write(writer: WireWriter, value: T): void
  /** Throws at whatever is malformed. */
  read(reader: WireReader): T
}

export type Of<S> = S extends Shape<infer T> ? T : never

export const text: Shape<string> = {
  layout: 'text',
  suits: (value) => typeof value === 'string',
  write: (writer, value) => writer.text(value),
  read: (reader) => reader.text(),
}

export const number: Shape<number> = {
  layout: 'number',
  suits: (value) => typeof value === 'number',
  write: (writer, value) => writer.number(value),
  read: (reader) => reader.number(),
}

export const count: Shape<number> = {
  layout: 'count',
  suits: (value) => typeof value === 'number',
  write: (writer, value) => writer.count(value),
  read: (reader) => reader.count(),
}

export const bytes: Shape<Buffer> = {
  layout: 'bytes',
  suits: (value) => Buffer.isBuffer(value),
  write: (writer, value) => writer.bytes(value),
  read: (reader) => reader.bytes(),
}

export const flag: Shape<boolean> = literal(false, true)

/** Text that must pass a test when it arrives. */
export function textThat(passes: (text: string) => boolean): Shape<string> {
  return {
    ...text,
    read(reader) {
      const value = reader.text()
      return passes(value) ? value : malformed()
    },
  }
}

/** It travels as its place in the list, and as nothing if there is no choice. */
export function literal<const T extends unknown[]>(...allowed: T): Shape<T[number]> {
  const isChoice = allowed.length > 1
  return {
    layout: choiceOf(allowed.map((value) => JSON.stringify(value))),
    suits: (value) => allowed.includes(value),
    write(writer, value) {
      if (isChoice) writer.byte(allowed.indexOf(value))
    },
    read: (reader) => (isChoice ? chosen(reader, allowed) : allowed[0]),
  }
}

export function optional<T>(shape: Shape<T>): Shape<T | undefined> {
  return {
    layout: choiceOf(['absent', shape.layout]),
    suits: (value) => value === undefined || shape.suits(value),
    write(writer, value) {
      flag.write(writer, value !== undefined)
      if (value !== undefined) shape.write(writer, value)
    },
    read: (reader) => (flag.read(reader) ? shape.read(reader) : undefined),
  }
}

/** The place of the first that suits, and then that one. */
export function either<S extends Shape<unknown>[]>(...shapes: S): Shape<Of<S[number]>> {
  return {
    layout: choiceOf(shapes.map(({ layout }) => layout)),
    suits: (value) => shapes.some((shape) => shape.suits(value)),
    write(writer, value) {
      const place = shapes.findIndex((shape) => shape.suits(value))
      writer.byte(place)
      if (place >= 0) shapes[place].write(writer, value)
    },
    read: (reader) => chosen(reader, shapes).read(reader) as Of<S[number]>,
  }
}

export function list<T>(shape: Shape<T>, least = 0, most = MAX_ARRAY_LENGTH): Shape<readonly T[]> {
  return {
    layout: `list of ${shape.layout}`,
    suits: Array.isArray,
    write(writer, members) {
      writer.count(members.length)
      for (const member of members) shape.write(writer, member)
    },
    read(reader) {
      const length = reader.count()
      if (length < least || length > Math.min(most, reader.bytesLeft)) malformed()
      const members: T[] = []
      while (members.length < length) members.push(shape.read(reader))
      return members
    },
  }
}

export function tuple<S extends Shape<unknown>[]>(
  ...shapes: S
): Shape<Readonly<{ [I in keyof S]: Of<S[I]> }>> {
  return {
    layout: `[${shapes.map(({ layout }) => layout).join(', ')}]`,
    suits: Array.isArray,
    write(writer, members) {
      for (let i = 0; i < shapes.length; i++) shapes[i].write(writer, members[i])
    },
    read: (reader) => shapes.map((shape) => shape.read(reader)) as never,
  }
}

/** Its fields in order. In an `either`, the first must tell it from the others. */
export function record<S extends Record<string, Shape<unknown>>>(
  shapes: S,
): Shape<{ readonly [K in keyof S]: Of<S[K]> }> {
  const fields = Object.entries(shapes).map(([name, shape]) => ({ name, shape }))
  const [first] = fields
  return {
    layout: `{${fields.map(({ name, shape }) => `${name}: ${shape.layout}`).join(', ')}}`,
    suits: (value) => isObject(value) && first.shape.suits(value[first.name]),
    write(writer, object) {
      for (const { name, shape } of fields) shape.write(writer, object[name])
    },
    read(reader) {
      const object: Record<string, unknown> = {}
      for (const { name, shape } of fields) object[name] = shape.read(reader)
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
  const place = reader.byte()
  return place < choices.length ? choices[place] : malformed()
}

function malformed(): never {
  throw new Error('it is malformed')
}
