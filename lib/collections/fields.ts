// Computes, from the type of a record, the names of its fields and the types of its keys. This file
// holds only types.

/**
 * One part of a key, or of a value in an index. Parts sort by value: 2 before 10.
 *
 * @example
 * const parts: KeyPart[] = [null, true, 0.5, 10n, 'ada', new Date(), Uint8Array.of(1)]
 */
export type KeyPart = boolean | number | bigint | string | Date | Uint8Array | null

/**
 * A record of a collection that has neither a schema nor a type.
 *
 * @example
 * const order: UntypedRecord = { id: 17 }
 */
export type UntypedRecord = Record<string, unknown>

/** One field, or an array of them. */
export type OneOrMore<F> = F | readonly F[]

/** Objects that a dotted name does not lead into. */
type Opaque =
  | Date
  | RegExp
  | ArrayBuffer
  | ArrayBufferView
  | readonly unknown[]
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>

/** The dotted names that lead to a `Wanted` in some member of the union `T`. */
type Paths<T, Wanted, Depth extends unknown[] = []> = T extends Opaque | KeyPart
  ? never
  : T extends object
    ? Depth['length'] extends 4
      ? string
      : { [F in keyof T & string]: PathsFrom<F, T[F], Wanted, Depth> }[keyof T & string]
    : never

type PathsFrom<F extends string, T, Wanted, Depth extends unknown[]> = unknown extends T
  ? F | `${F}.${string}`
  : T extends Wanted
    ? F
    : `${F}.${Paths<T, Wanted, [...Depth, unknown]>}`

/** The type at a dotted name. It includes `undefined` if a record may lack the field. */
type At<T, Path> = unknown extends T
  ? unknown
  : Path extends `${infer First}.${infer Rest}`
    ? At<At<T, First>, Rest>
    : T extends unknown
      ? Path extends keyof T
        ? T[Path]
        : undefined
      : never

/** The fields of `R` that an index can be on. */
export type Field<R> = Paths<R, KeyPart>

/** The fields of `R` that an index with `each` can be on. */
export type ArrayField<R> = Paths<R, readonly unknown[]>

/** The fields of `R` that can say when a record expires. */
export type TimeField<R> = Paths<R, Date | number>

/** The fields that every `R` has, and that can be in a key. */
export type KeyField<R> = Field<R>

/** What of `T` can be a key part. */
type Part<T> = unknown extends T
  ? KeyPart
  : T extends readonly (infer E)[]
    ? Part<E>
    : Extract<T, KeyPart>

/** The key that the field or fields `On` give a record of the type `R`. */
export type KeyValue<R, On> = On extends readonly unknown[]
  ? { readonly [N in keyof On]: Part<At<R, On[N]>> }
  : Part<At<R, On>>

/** The value that a record of the type `R` has in an index. */
export type IndexValue<R, Options> = Options extends { on: infer On } ? KeyValue<R, On> : never

/** An array of the first parts of the key `K`: none, some or all. */
export type LeadingParts<K> = K extends readonly [...infer Init, unknown]
  ? Readonly<K> | LeadingParts<Init>
  : K extends readonly unknown[]
    ? Readonly<K>
    : readonly [] | readonly [K]
