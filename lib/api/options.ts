import type { PactWarning } from '../base/warnings.js'

/** A string stands for its UTF-8 bytes. Keys sort by their bytes. */
export type Key = string | Uint8Array

/**
 * `'log'` keeps all objects in memory, and has the fastest commits. `'shadow'` keeps them on disk,
 * and opens at once at any size.
 */
export type RecoveryMethod = 'log' | 'shadow'

/**
 * How instances of one class are stored. `encode` turns an instance into any value that the store
 * can hold, and `decode` turns that back. Both are synchronous.
 *
 * @example
 * import type { ValueType } from 'pactdb'
 * const url: ValueType<URL, string> = { class: URL, encode: String, decode: (text) => new URL(text) }
 */
export interface ValueType<Instance, Encoded> {
  /** The class. An instance of a subclass needs a type of its own. */
  class: { readonly prototype: Instance }
  /** Returns what is stored for an instance, which may hold instances of other types. */
  encode: (instance: Instance) => Encoded
  /** Makes an instance of what `encode` returned, in this or any earlier run of the program. */
  decode: (encoded: Encoded) => Instance
}

/**
 * The option `types`. Each name has 1 to 100 characters, and is stored with every instance.
 *
 * @example
 * import type { Types } from 'pactdb'
 * const types: Types = { URL: { class: URL, encode: String, decode: (s: string) => new URL(s) } }
 */
export type Types = Readonly<
  Record<
    string,
    {
      class: { readonly prototype: object }
      encode(instance: never): unknown
      decode(encoded: never): object
    }
  >
>

/**
 * Lets the compiler check the `types` in a call of `open`: each `decode` takes what its `encode`
 * returns, provided that the parameter of `encode` is annotated. `Instances` and `Encoded` are
 * inferred, and have a field for each type's name.
 */
export interface InferredTypes<Instances, Encoded> {
  /** The same object as {@link OpenOptions.types}. */
  types?:
    | ({ [Name in keyof Instances]: { class: { readonly prototype: Instances[Name] } } } & {
        [Name in keyof Encoded]: {
          // An object of the type `Types` has no known names, and says nothing of what they take.
          encode: (
            instance: string extends Name ? never : Instances[Name & keyof Instances],
          ) => Encoded[Name]
          decode: (
            encoded: string extends Name ? never : Encoded[Name],
          ) => Instances[Name & keyof Instances]
        }
      })
    | undefined
}

/** The options of `open`. An unknown option or value is a `TypeError`. */
export interface OpenOptions {
  /** By default, what the directory already holds, or else `'log'`. */
  recovery?: RecoveryMethod | undefined
  /**
   * Under `'strict'`, the default, a commit is synced before it resolves. Under `'relaxed'` it
   * survives the death of the process at once, and a power loss within a second or after `flush()`.
   */
  durability?: 'strict' | 'relaxed' | undefined
  /**
   * How transactions are kept serializable. Under `'locking'`, the default, they wait for each
   * other. Under `'optimistic'` they do not, and the first to commit wins. Under `'timestamp'` the
   * first to start goes first, and one that comes too late for a key is run again.
   */
  concurrency?: 'locking' | 'optimistic' | 'timestamp' | undefined
  /**
   * Which transaction is aborted when transactions wait for each other's locks.
   *
   * - `'detect'`, the default: the youngest in a cycle of waits.
   * - `'wound-wait'`: a younger one that holds what an older one needs.
   * - `'wait-die'`: a younger one that needs what an older one holds.
   * - `'timeout'`: whichever has waited for `lockTimeout`.
   */
  deadlock?: 'detect' | 'wound-wait' | 'wait-die' | 'timeout' | undefined
  /** The longest wait for another transaction, in milliseconds. 10,000 by default. */
  lockTimeout?: number | undefined
  /**
   * A second directory, best on another disk, that holds a full copy. A commit is on both before it
   * resolves, and damage to either is repaired from the other.
   */
  mirror?: string | URL | undefined
  /**
   * Keeps past commits, so that `changes` can resume and `restore` can go back. `true` is the same
   * as `{}`. The store remembers the setting, so leaving out this option, or any of its fields,
   * changes nothing. `false` turns history off and frees its space.
   */
  history?: HistoryOptions | boolean | undefined
  /** Encrypts a new store, or gives the keys of an encrypted one. */
  encryption?: EncryptionOptions | undefined
  /**
   * Lets every process and thread of this host open the store at once, if each gives this option.
   * One of them owns the files, and another takes over when it leaves.
   *
   * @example
   * const db = await open('./data', { shared: true })
   */
  shared?: boolean | undefined
  /**
   * Shows the store as it was when opened, or with `shared` as it is at each read. It takes no lock,
   * so it also works beside a writer, and it writes nothing.
   */
  readOnly?: boolean | undefined
  /** `false` refuses a directory with no store in it. */
  create?: boolean | undefined
  /**
   * How many milliseconds to wait for another writer to close the store, before failing with
   * `PACT_LOCKED`. 0 by default. With `shared`, a value above 0 also limits the wait for a first
   * owner that is still opening the store.
   */
  wait?: number | undefined
  /**
   * Under `'log'`, a commit that would take `stats().liveBytes` past this many bytes is refused
   * with `PACT_LIMIT`. A commit that does not increase `liveBytes` is never refused.
   */
  memoryLimit?: number | undefined
  /**
   * Under `'shadow'`, the bytes of memory that cache the store's pages: from 1 MiB to 16 GiB, and
   * 32 MiB by default. Under `'log'`, which keeps all objects in memory, it has no effect.
   */
  cacheSize?: number | undefined
  /**
   * Lets instances of your own classes be stored, at any depth of a value. Reading one without its
   * type is `PACT_FORMAT`.
   *
   * @example
   * await open('./data', { types: { URL: { class: URL, encode: String, decode: (s) => new URL(s) } } })
   */
  types?: Types | undefined
  /**
   * Receives warnings, such as of a trimmed tail or a failed background checkpoint. By default they
   * go to `process.emitWarning`.
   */
  onWarning?: ((warning: PactWarning) => void) | undefined
  /** Called during a long `'recovery'`, `'repair'` or `'backup'`, and at the end of every one. */
  onProgress?: ((progress: Progress) => void) | undefined
}

/** The options of `openInMemory`: those of `open`, less the ones that are about a directory. */
export interface InMemoryOptions extends Omit<
  OpenOptions,
  'mirror' | 'shared' | 'readOnly' | 'create' | 'wait' | 'history'
> {
  /** Keeps past commits in memory, so that `changes` can resume. */
  history?: Omit<HistoryOptions, 'directory'> | boolean | undefined
}

/**
 * How much history a store keeps, and where. The oldest commits go once either limit is passed.
 *
 * @example
 * await open('./data', { history: { maxAge: 7 * 86_400_000, directory: '/mnt/other/shop' } })
 */
export interface HistoryOptions {
  /** How long a commit is kept, in milliseconds: above 0, or `Infinity`. A day by default. */
  maxAge?: number | undefined
  /**
   * The most bytes of kept commits: above 0, or `Infinity`. 1 GiB by default. The base copy that
   * `restore` starts from does not count.
   */
  maxBytes?: number | undefined
  /**
   * Where history is kept, by default in the store's own directory. On another disk it is a
   * continuous backup. It belongs to one store alone.
   */
  directory?: string | URL | undefined
}

/**
 * The keys of an encrypted store. Each has 32 bytes.
 *
 * @example
 * await open('./data', { encryption: { key: Buffer.from(secret, 'hex') } })
 */
export interface EncryptionOptions {
  /** Encrypts all that is written from now on. */
  key: Uint8Array
  /** Up to 16 earlier keys, which only decrypt. After a `checkpoint()` they are not needed. */
  previous?: readonly Uint8Array[] | undefined
}

/** How far a long task has come. `done` rises to `total`, in a unit that depends on the task. */
export interface Progress {
  /**
   * `'recovery'`, `'repair'`, `'backup'`, `'scan'`, `'verify'`, `'indexes'`, `'salvage'`,
   * `'history'` (a base copy), `'replay'` or `'restore'`. More may be added.
   */
  readonly task: string
  /** How far the task has come. */
  readonly done: number
  /** What `done` is once the task has ended. */
  readonly total: number
}

/**
 * A range of keys. A key must meet every bound that is given.
 *
 * @example
 * import type { KeyBounds } from 'pactdb'
 * const january: KeyBounds = { gte: 'order:2027-01', lt: 'order:2027-02' }
 */
export interface KeyBounds {
  /** Only keys after this. */
  gt?: Key | undefined
  /** Only keys from this on. */
  gte?: Key | undefined
  /** Only keys before this. */
  lt?: Key | undefined
  /** Only keys up to and including this. */
  lte?: Key | undefined
  /** Only keys whose bytes begin with these. */
  prefix?: Key | undefined
}

/** The options of `range` and `keys`. */
export interface RangeOptions extends KeyBounds {
  /** From the last key to the first. */
  reverse?: boolean | undefined
  /** At most this many entries. */
  limit?: number | undefined
  /** Keys come as strings by default. Then a key that is not UTF-8 is `PACT_INVALID_KEY`. */
  keyEncoding?: 'utf8' | 'bytes' | undefined
}

/** The options of `begin`. Neither the timeout nor the signal stops a commit that is being written. */
export interface BeginOptions {
  /** A name for the transaction in messages, in `transactions()` and in its diagnostic event. */
  label?: string | undefined
  /** Aborts the transaction with `PACT_TIMEOUT` after this many milliseconds, over all attempts. */
  timeout?: number | undefined
  /** Aborts the transaction with `PACT_ABORTED`. */
  signal?: AbortSignal | undefined
}

/** The options of `transaction`, on a store, a node or a transaction. */
export interface TransactionOptions extends BeginOptions {
  /** How often the work may be run again after a conflict. Without limit by default. */
  retries?: number | undefined
}

/** The options of a transaction's `get`. */
export interface GetOptions {
  /** Takes the write lock at once, for a key that is going to be written. */
  forUpdate?: boolean | undefined
}
