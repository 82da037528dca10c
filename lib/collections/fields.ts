// Computes, from the type of a record, the names of its fields and the types of its keys. This file
// holds only types.
//
// Records that refer to each other have too many dotted names to list. So a list of names stops
// after the second level, and a name that the caller wrote is checked by following it. Each check
// gives the type that the caller should have written, because the compiler prints that type in its
// error, and editors complete from it.

/**
 * One part of a key, or of a value in an index. Parts sort by value: 2 before 10.
 *
 * @example
 * const things = await collection(db, 'things', { key: 'id' })
 * for (const id of [null, Uint8Array.of(1), 'ada', 10n, 0.5, true, new Date()]) await things.put({ id })
 */
export type KeyPart = boolean | number | bigint | string | Date | Uint8Array | null

/**
 * A record of a collection that has neither a schema nor a type.
 *
 * @example
 * const things = await collection(db, 'things', { key: 'id' })
 * const name: unknown = things.get(17)?.name
 */
export type UntypedRecord = Record<string, unknown>

/**
 * A record's key, or its value in an index: one part for one field, and an array for several.
 *
 * @example
 * const seats = await collection(db, 'seats', { key: ['row', 'number'] })
 * show(seats.get(['A', 12]))
 */
export type RecordKey = KeyPart | readonly KeyPart[]

/** One field, or an array of them. */
export type OneOrMore<F> = F | readonly F[]

type Indexable = KeyPart | readonly (KeyPart | undefined)[]

/** What a dotted name does not lead into. */
type Leaf =
  | KeyPart
  | undefined
  | RegExp
  | ArrayBuffer
  | ArrayBufferView
  | readonly unknown[]
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>

/** The fields that `T` declares, without its index signature. */
type Declared<T> = { [F in keyof T as string extends F ? never : F]: T[F] }

/** The names of `T`'s fields. An index signature would let any typo pass, so it counts only alone. */
type FieldOf<T> = string extends keyof T
  ? [keyof Declared<T>] extends [never]
    ? keyof T
    : keyof Declared<T> & keyof T
  : keyof T

/** The type at a dotted name. It includes `undefined` if a record may lack the field. */
type At<T, Name> = unknown extends T
  ? unknown
  : Name extends `${infer First}.${infer Rest}`
    ? At<At<T, First>, Rest>
    : T extends Leaf
      ? undefined
      : Name extends FieldOf<T>
        ? T[Name & keyof T]
        : undefined

/** The names that lead to a `Wanted` in some member of `T`. Below two levels, any name passes. */
type Names<T, Wanted, Level extends 1 | 2 | 3 = 1> = unknown extends T
  ? string
  : T extends Leaf
    ? never
    : Level extends 3
      ? string
      : {
          [F in FieldOf<T> & string]:
            | (unknown extends T[F] ? F : [Extract<T[F], Wanted>] extends [never] ? never : F)
            | `${F}.${Names<T[F], Wanted, Level extends 1 ? 2 : 3>}`
        }[FieldOf<T> & string]

/** The names beside `Name`, in the deepest object that it reaches. A right name is among them. */
type NamesBeside<T, Wanted, Name> = Name extends `${infer First}.${infer Rest}`
  ? [Exclude<At<T, First>, Leaf>] extends [never]
    ? Names<T, Wanted>
    : `${First}.${NamesBeside<At<T, First>, Wanted, Rest>}`
  : Names<T, Wanted>

/** Without `strictNullChecks` every type takes `undefined`, so none shows that a field may lack. */
type MayLack<T> = undefined extends string
  ? false
  : unknown extends T
    ? false
    : undefined extends T
      ? true
      : false

/** Those of the names `F` that every `R` has. */
type Present<R, F> = F extends unknown ? (MayLack<At<R, F>> extends true ? never : F) : never

type Each<On> = On extends readonly (infer F)[] ? F : On

/** `F` in the shape of `On`, so that an error points at the wrong element of an array. */
type Like<On, F> = On extends readonly unknown[] ? { readonly [N in keyof On]: F } : F

/** The fields that every `R` has, and that can be in a key. */
export type KeyField<R> = Present<R, Names<R, KeyPart>>

/** The fields of `R` that an index can be on. */
export type IndexField<R> = Names<R, Indexable>

/** The fields of `R` that can say when a record expires. */
export type TimeField<R> = Names<R, Date | number>

/** What may stand where the caller wrote `key: On`. */
export type ExpectedKey<R, On> = Like<On, Present<R, NamesBeside<R, KeyPart, Each<On>>>>

type ArraysIn<T> = unknown extends T ? never : Extract<T, readonly unknown[]>

/** What may stand where the caller wrote an index with `on: On`. */
export type ExpectedIndex<R, On> = [ArraysIn<At<R, Each<On>>>] extends [never]
  ? {
      on: Like<On, NamesBeside<R, Indexable, Each<On>>>
      unique?: boolean | undefined
      each?: boolean | undefined
    }
  : { on: Like<On, NamesBeside<R, Indexable, Each<On>>>; unique?: boolean | undefined; each: true }

/** What of `T`, or of its elements, can be a key part. */
type Part<T> = unknown extends T
  ? KeyPart
  : Extract<T extends readonly (infer Element)[] ? Element : T, KeyPart>

/** The key or index value that the fields `On` give a record. It is any, if they are not known. */
export type ValueOf<R, On> = [On] extends [string]
  ? Part<At<R, On>>
  : [On] extends [readonly string[]]
    ? { readonly [N in keyof On]: Part<At<R, On[N]>> }
    : RecordKey

/** An array of the first parts of the key `K`: none, some or all. */
export type LeadingParts<K> = Prefixes<
  | Extract<K, readonly unknown[]>
  | ([K] extends [readonly unknown[]] ? never : [Exclude<K, readonly unknown[]>])
>

type Prefixes<T> = T extends readonly [...infer Init, unknown]
  ? Readonly<T> | Prefixes<Init>
  : Readonly<T>
