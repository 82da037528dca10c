/**
 * Describes one part of a message: its type, its form in MessagePack, and the checks made when it
 * arrives. Fields are built from smaller ones with the functions below.
 */
export interface Field<T> {
  /** Returns what msgpackr is given for a value. */
  write(value: T): unknown
  /** Takes what msgpackr has read, and returns the value or throws. */
  read(item: unknown): T
}

/** The type of the values that a field describes. */
export type Of<F> = F extends Field<infer T> ? T : never

/** Throws the error for a message that breaks the protocol. */
export function malformed(): never {
  throw new Error('a message is malformed')
}

/** A value that travels as it is, and must pass a test when it arrives. */
export function checked<T>(passes: (item: unknown) => boolean): Field<T> {
  return { write: (value) => value, read: (item) => (passes(item) ? (item as T) : malformed()) }
}

export const flag = checked<boolean>((item) => typeof item === 'boolean')
export const text = checked<string>((item) => typeof item === 'string')
/** A whole number that is not negative. */
export const count = checked<number>((item) => Number.isSafeInteger(item) && Number(item) >= 0)
/** A time in milliseconds, which is rounded to microseconds. */
export const duration: Field<number> = {
  write: (value) => Math.max(Math.round(value * 1000), 0),
  read: (item) => count.read(item) / 1000,
}

/** One of some constants, which travels as its index. */
export function choice<const T extends unknown[]>(...allowed: T): Field<T[number]> {
  return {
    write: (value) => allowed.indexOf(value),
    read: (item) => (count.read(item) < allowed.length ? allowed[Number(item)] : malformed()),
  }
}

/** A value that may be `undefined`, which travels as nil. */
export function optional<T>(field: Field<T>): Field<T | undefined> {
  return {
    write: (value) => (value === undefined ? null : field.write(value)),
    read: (item) => (item === null || item === undefined ? undefined : field.read(item)),
  }
}

/** Any number of values of one kind. */
export function list<T>(field: Field<T>): Field<readonly T[]> {
  return {
    write: (members) => members.map((member) => field.write(member)),
    read: (item) => arrayIn(item).map((member) => field.read(member)),
  }
}

type Fields = Record<string, Field<unknown>>
type RecordOf<F extends Fields> = { readonly [Name in keyof F]: Of<F[Name]> }

/** An object, as an array of its fields in order. Further members are ignored, so fields can be added. */
export function record<F extends Fields>(fields: F): Field<RecordOf<F>> {
  const names = Object.keys(fields)
  const members = Object.values(fields)
  return {
    write: (object) => names.map((name, i) => members[i].write(object[name])),
    read(item) {
      const items = arrayIn(item)
      const object: Record<string, unknown> = {}
      for (let i = 0; i < names.length; i++) object[names[i]] = members[i].read(items[i])
      return object as RecordOf<F>
    },
  }
}

type UnionOf<Kinds extends Record<string, Fields>> = {
  [Kind in keyof Kinds]: { readonly kind: Kind } & RecordOf<Kinds[Kind]>
}[keyof Kinds]

/** Records that their `kind` tells apart. The kind travels first, as its index. */
export function union<Kinds extends Record<string, Fields>>(kinds: Kinds): Field<UnionOf<Kinds>> {
  const names = Object.keys(kinds)
  const kind = choice(...names)
  const records = names.map((name) => record<Fields>({ kind, ...kinds[name] }))
  return {
    write: (value) => records[names.indexOf(value.kind as string)].write(value),
    read: (item) => records[names.indexOf(kind.read(arrayIn(item)[0]))].read(item) as never,
  }
}

/** A field whose values must also pass a test as a whole. */
export function where<T>(field: Field<T>, passes: (value: T) => boolean): Field<T> {
  return {
    write: (value) => field.write(value),
    read(item) {
      const value = field.read(item)
      return passes(value) ? value : malformed()
    },
  }
}

function arrayIn(item: unknown): unknown[] {
  return Array.isArray(item) ? item : malformed()
}
