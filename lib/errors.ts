/** The stable codes of a {@link PactError}. */
export type PactErrorCode =
  /** Another writer has the directory, or another node the store, the name or the address. */
  | 'PACT_LOCKED'
  /** The path holds something else, or nothing where a store must be. It is left as it was. */
  | 'PACT_NOT_A_STORE'
  /** A newer format, or settings that do not match the store's or a peer's. */
  | 'PACT_FORMAT'
  /** Damage to synced data, at the error's `file` and `offset` if it has one place. Nothing is changed. */
  | 'PACT_CORRUPT'
  /** The disk failed, and the transaction did not commit. */
  | 'PACT_IO'
  /** It may or may not have committed, wholly. Recovery settles it. */
  | 'PACT_OUTCOME_UNKNOWN'
  /** It gave way to another transaction and is not run again, or one in doubt is in its way. */
  | 'PACT_CONFLICT'
  /** It did not commit, because its `timeout` or the store's `lockTimeout` passed. */
  | 'PACT_TIMEOUT'
  /** It did not commit, because of its `signal`, a vote of No, or a mistake in its work. */
  | 'PACT_ABORTED'
  /** It did not commit, because a node or a server is unknown, silent, or refuses this one. */
  | 'PACT_UNREACHABLE'
  /** The transaction has ended. */
  | 'PACT_FINISHED'
  /** The store, snapshot or node is closed. */
  | 'PACT_CLOSED'
  /** The store was opened with `readOnly`. */
  | 'PACT_READ_ONLY'
  /** A string with a lone surrogate, or bytes that are asked for as a string and are not UTF-8. */
  | 'PACT_INVALID_KEY'
  /** The value would not come back as it was put. The message names the part at fault. */
  | 'PACT_INVALID_VALUE'
  /** Past a limit, which the message names. */
  | 'PACT_LIMIT'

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

  /** For a participant or a transport of your own. */
  constructor(code: PactErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }

  static {
    this.prototype.name = 'PactError'
  }
}

export function corrupt(file: string, offset: number, problem: string, cause?: unknown): PactError {
  const found = `${quote(file)} is damaged at offset ${offset}: ${problem}. Nothing was changed.`
  const message = `${found} Keep a copy of the directory. Restore the store from a backup, or use salvage().`
  const error = new PactError('PACT_CORRUPT', message, cause === undefined ? {} : { cause })
  return diagnosed(Object.assign(error, { file, offset }), { problem: found, remedy: 'salvage' })
}

/** For a step that throws at whatever is malformed in bytes that have passed their checksum. */
export function parsing<T>(file: string, offset: number, step: () => T): T {
  try {
    return step()
  } catch (error) {
    if (error instanceof PactError || isExhaustion(error)) throw error
    throw corrupt(file, offset, messageOf(error), error)
  }
}

/** A failure of the disk as `PACT_IO`. An error that already has a code of ours keeps it. */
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

/** Users can throw anything, even what throws in turn when it is looked at. */
function lookAt<T>(thrown: unknown, look: (fields: Record<string, unknown>) => T, otherwise: T): T {
  try {
    return look(Object(thrown) as Record<string, unknown>)
  } catch {
    return otherwise
  }
}

/** As `instanceof`, for what a user may have thrown. */
export function isPactError(thrown: unknown): thrown is PactError {
  return lookAt(thrown, () => thrown instanceof PactError, false)
}

/** The `code` of any error, such as `'ENOENT'` or `'PACT_LOCKED'`, or else `''`. */
export function codeOf(error: unknown): string {
  return lookAt(error, ({ code }) => (typeof code === 'string' ? code : ''), '')
}

/** The whole messages of the runtime's own errors. No text of a user's is ever part of one. */
const EXHAUSTED =
  /^(Array buffer allocation failed|Maximum call stack size exceeded|Out of memory)\.?$/

/** Running out of memory or stack, which says nothing about the data at hand. */
export function isExhaustion(error: unknown): boolean {
  if (codeOf(error) === 'ERR_MEMORY_ALLOCATION_FAILED') return true
  return (
    lookAt(error, ({ name }) => name === 'RangeError', false) && EXHAUSTED.test(messageOf(error))
  )
}

export function messageOf(error: unknown): string {
  const text = lookAt(error, ({ message = error }) => String(message), 'an error with no text')
  return escapeControls(text)
}

/** Users' text for a message: quoted, cut if long, and harmless on a terminal. */
export function quote(text: string, most = 300): string {
  return escapeControls(JSON.stringify(text.length > most ? `${text.slice(0, most)}…` : text))
}

/** As `\u001b`, which leaves a line of JSON valid, and with the same meaning. */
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

/**
 * The parts of a message that names options or methods of the API. The command builds its own
 * message from them, so that it never has to take the text apart.
 */
export interface Diagnosis {
  /** What went wrong, in words that name nothing of the API. The remedy's words follow these. */
  readonly problem: string
  readonly remedy?: Remedy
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
