/** The stable codes of a {@link PactError}. */
export type PactErrorCode =
  /** Another writer has the directory, or another node has the store, the name or the address. */
  | 'PACT_LOCKED'
  /**
   * The path holds something other than a store, or nothing where a store must be. It is not
   * changed.
   */
  | 'PACT_NOT_A_STORE'
  /** The store has a newer format, or settings do not match the store's or a peer's. */
  | 'PACT_FORMAT'
  /**
   * Synced data is damaged. The error has `file` and `offset` if the damage has one place. Nothing
   * was changed.
   */
  | 'PACT_CORRUPT'
  /** The disk failed, and the transaction did not commit. */
  | 'PACT_IO'
  /** The transaction either committed whole or not at all, and only recovery can tell which. */
  | 'PACT_OUTCOME_UNKNOWN'
  /**
   * The transaction lost a conflict and is not run again, or an in-doubt transaction is in its way.
   */
  | 'PACT_CONFLICT'
  /** The transaction did not commit, because its `timeout` or the store's `lockTimeout` passed. */
  | 'PACT_TIMEOUT'
  /**
   * The transaction did not commit, because of its `signal`, a vote of No, or a mistake in its
   * work.
   */
  | 'PACT_ABORTED'
  /**
   * The transaction did not commit, because a node or a server is unknown, silent, or refuses this
   * one.
   */
  | 'PACT_UNREACHABLE'
  /** The transaction has ended. */
  | 'PACT_FINISHED'
  /** The store, snapshot or node is closed. */
  | 'PACT_CLOSED'
  /** The store was opened with `readOnly`. */
  | 'PACT_READ_ONLY'
  /** The key is a string with a lone surrogate, or is asked for as a string and is not UTF-8. */
  | 'PACT_INVALID_KEY'
  /**
   * The value would not come back as it was put, or its collection refuses it. The message names the
   * part at fault. A schema's refusal has `issues`.
   */
  | 'PACT_INVALID_VALUE'
  /** A collection has a record with that key, or with that value of a unique index. */
  | 'PACT_CONSTRAINT'
  /** A limit was exceeded. The message names it. */
  | 'PACT_LIMIT'
  /** The position or time is not kept, or belongs to another store or another branch of this one. */
  | 'PACT_HISTORY_GONE'
  /** The store is encrypted, and its key was not given. Nothing was changed. */
  | 'PACT_WRONG_KEY'

/**
 * Every failure but a wrongly typed argument, which is a `TypeError`.
 *
 * @example
 * if (error instanceof PactError && error.code === 'PACT_LOCKED') console.log('already running')
 */
export class PactError extends Error {
  /** Stable, unlike the message. */
  readonly code: PactErrorCode
  /** With `PACT_CORRUPT`: the path of the damaged file. */
  declare readonly file?: string
  /** With `PACT_CORRUPT`: where in that file the damaged part begins. */
  declare readonly offset?: number
  /** With `PACT_CONSTRAINT`: the name of the unique index. It is absent if the key was taken. */
  declare readonly index?: string
  /** With `PACT_INVALID_VALUE` from a collection's schema: what the schema found wrong. */
  declare readonly issues?: readonly {
    readonly message: string
    readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
  }[]

  /** Makes an error for a participant or a transport of your own to throw. */
  constructor(code: PactErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }

  static {
    this.prototype.name = 'PactError'
    // Copies of this module in one thread share a store's engine, and so each other's errors.
    const brand = Symbol.for('pactdb.error')
    Object.defineProperty(this.prototype, brand, { value: true })
    Object.defineProperty(this, Symbol.hasInstance, {
      value(this: unknown, value: unknown): boolean {
        if (this !== PactError) return Function.prototype[Symbol.hasInstance].call(this, value)
        return value instanceof Error && brand in value
      },
    })
  }
}

/** Makes the `PACT_CORRUPT` error for damage at one place in a file. */
export function corrupt(file: string, offset: number, problem: string, cause?: unknown): PactError {
  const found = `${quote(file)} is damaged at offset ${offset}: ${problem}. Nothing was changed.`
  const message = `${found} Keep a copy of the directory. Restore the store from its history directory or a backup, or use salvage().`
  const error = new PactError('PACT_CORRUPT', message, cause === undefined ? {} : { cause })
  return diagnosed(Object.assign(error, { file, offset }), {
    problem: found,
    remedy: 'salvage',
    damage: problem,
  })
}

/**
 * Runs a step that parses bytes which have passed their checksum. Whatever it throws becomes
 * `PACT_CORRUPT`, except a `PactError` or a lack of memory or stack.
 */
export function parsing<T>(file: string, offset: number, step: () => T): T {
  try {
    return step()
  } catch (error) {
    if (error instanceof PactError || isExhaustion(error)) throw error
    throw corrupt(file, offset, messageOf(error), error)
  }
}

/** Wraps a failure of the disk as `PACT_IO`. A `PactError` is returned as it is. */
export function ioError(what: string, cause: unknown): PactError {
  if (cause instanceof PactError) return cause
  const [problem, code] = [`${what}: ${messageOf(cause)}.`, codeOf(cause)]
  const error = new PactError('PACT_IO', problem + adviceFor(code), { cause })
  return ACCESS_DENIED.includes(code) ? diagnosed(error, { problem, remedy: 'permissions' }) : error
}

const ACCESS_DENIED = ['EACCES', 'EPERM', 'EROFS']

function adviceFor(code: string): string {
  if (['ENOSPC', 'EDQUOT', 'EFBIG'].includes(code)) return ' Make room on the disk, and try again.'
  if (ACCESS_DENIED.includes(code))
    return ' Check the permissions. To only read, use readOnly: true.'
  if (['EMFILE', 'ENFILE'].includes(code))
    return ' Close some files or raise the limit on open ones, and try again.'
  if (['ENOENT', 'ELOOP', 'ENAMETOOLONG'].includes(code)) return ' Check the path.'
  return code === 'EIO' ? " Check the disk's health." : ''
}

/**
 * Reads from a thrown value, or returns `otherwise`. Users can throw anything, even an object whose
 * getters or proxy traps throw in turn.
 */
function inspectSafely<T>(
  thrown: unknown,
  look: (fields: Record<string, unknown>) => T,
  otherwise: T,
): T {
  try {
    return look(Object(thrown) as Record<string, unknown>)
  } catch {
    return otherwise
  }
}

/** Like `instanceof PactError`, but safe for anything that a user may have thrown. */
export function isPactError(thrown: unknown): thrown is PactError {
  return inspectSafely(thrown, () => thrown instanceof PactError, false)
}

/** The `code` of any error, such as `'ENOENT'` or `'PACT_LOCKED'`, or else `''`. */
export function codeOf(error: unknown): string {
  return inspectSafely(error, ({ code }) => (typeof code === 'string' ? code : ''), '')
}

/** Matches the runtime's messages whole, so that a user's text within a message cannot match. */
const EXHAUSTED =
  /^(Array buffer allocation failed|Maximum call stack size exceeded|Out of memory)\.?$/

/**
 * True if the runtime ran out of memory or stack. Such an error says nothing about the data. V8
 * gives these errors no code, so most are recognized by their messages.
 */
export function isExhaustion(error: unknown): boolean {
  if (codeOf(error) === 'ERR_MEMORY_ALLOCATION_FAILED') return true
  return (
    inspectSafely(error, ({ name }) => name === 'RangeError', false) &&
    EXHAUSTED.test(messageOf(error))
  )
}

/** The message of anything that was thrown, with control characters escaped. Never throws. */
export function messageOf(error: unknown): string {
  const text = inspectSafely(
    error,
    ({ message = error }) => String(message),
    'an error with no text',
  )
  return escapeControls(text)
}

/**
 * Quotes a user's text for a message. It is cut after `most` characters, and is safe on a terminal.
 */
export function quote(text: string, most = 300): string {
  return escapeControls(JSON.stringify(text.length > most ? `${text.slice(0, most)}…` : text))
}

/** Writes control characters as escapes such as `\u001b`. A line of JSON keeps its meaning. */
export function escapeControls(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** A kind of advice that is worded one way for a programmer, and another at a shell. */
export type Remedy =
  | 'stop-other-writer'
  | 'create-store'
  | 'keep-method'
  | 'decide-prepared'
  | 'permissions'
  | 'salvage'
  | 'reopen'
  | 'use-shadow'
  | 'give-key'
  | 'check-key'
  | 'close-to-rotate'
  | 'drop-key'

/**
 * The parts of a message that names options or methods of the API. The command builds its own
 * message from them, so that it never has to take the text apart.
 */
export interface Diagnosis {
  /** What went wrong, in words that name nothing of the API. The remedy's words follow these. */
  readonly problem: string
  readonly remedy?: Remedy
  /** For a damaged file, what is wrong there, without the file's name or the offset. */
  readonly damage?: string
}

/** Diagnoses are not public, so they are kept beside the errors, where no logger prints them. */
const diagnoses = new WeakMap<object, Diagnosis>()

/** Attaches a diagnosis to an error, a warning or a problem of `verify`, and returns that object. */
export function diagnosed<T extends object>(subject: T, diagnosis: Diagnosis | undefined): T {
  if (diagnosis !== undefined) diagnoses.set(subject, diagnosis)
  return subject
}

/** Returns what {@link diagnosed} attached, if anything. */
export function diagnosisOf(subject: unknown): Diagnosis | undefined {
  return diagnoses.get(Object(subject) as object)
}
