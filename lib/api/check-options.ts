// Checks the options and arguments of public methods. A mistake is a `TypeError` that names it.
import { inspect, types } from 'node:util'
import { MAX_CACHE_SIZE, MAX_PREVIOUS_KEYS, MIN_CACHE_SIZE } from '../base/limits.js'
import { quote } from '../errors.js'
import type { ChangesOptions, RestoreOptions } from './history.js'
import type {
  BeginOptions,
  GetOptions,
  HistoryOptions,
  KeyBounds,
  OpenOptions,
  RangeOptions,
  TransactionOptions,
} from './options.js'
import type { SalvageOptions } from './salvage.js'
import type { VerifyOptions } from './verify.js'
import type { WatchOptions } from './watch.js'

/** The values that one option accepts. `expected` describes them in the error. */
export interface Rule {
  readonly expected: string
  /** True for an option that is known only so that its refusal can give the reason. */
  readonly isRefused?: boolean
  accepts(value: unknown): boolean
  /** Returns a sentence of advice on a value that was refused, if the mistake is a common one. */
  adviseOn?(value: unknown): string | undefined
  /** Looks into a value that has been accepted, and throws an error that names the wrong part. */
  checkParts?(value: unknown, method: string): void
}

/** Makes a rule that accepts only the given strings. */
export function oneOf(...values: string[]): Rule {
  return {
    expected: values.map((value) => `'${value}'`).join(' or '),
    accepts: (value) => values.includes(value as string),
  }
}

/** Makes a rule that accepts any value of one type. */
export function ofType(type: 'boolean' | 'string' | 'function'): Rule {
  return { expected: `a ${type}`, accepts: (value) => typeof value === type }
}

const MILLISECONDS: Rule = {
  expected: 'a number of milliseconds, 0 or more',
  accepts: (value) => typeof value === 'number' && value >= 0,
}

/** Accepts a count, which may be `Infinity`. */
export const COUNT: Rule = {
  expected: 'a whole number, 0 or more',
  accepts: (value) => typeof value === 'number' && value >= 0 && Math.floor(value) === value,
}

const BYTES: Rule = { ...MILLISECONDS, expected: 'a number of bytes, 0 or more' }

/** Accepts an `AbortSignal` of any realm. */
export const SIGNAL: Rule = {
  expected: 'an AbortSignal',
  accepts: (value) =>
    typeof value === 'object' &&
    value !== null &&
    'aborted' in value &&
    'addEventListener' in value,
}

const LOCATION: Rule = {
  expected: 'the path or the file URL of a directory',
  accepts: (value) => (typeof value === 'string' && value !== '') || value instanceof URL,
}

/** Accepts any bound of a range, because encoding it as a key checks it. */
const KEY: Rule = { expected: 'a key', accepts: () => true }

/**
 * Accepts anything, for an option that its caller checks separately. A failing rule would put the
 * value in the message, and this option's may be a secret.
 */
export const UNSHOWN: Rule = { expected: 'anything', accepts: () => true }

/** Makes a rule for an option that a similar method has, and that this one refuses. */
function refused(name: string, reason: string): Rule {
  return {
    ...UNSHOWN,
    isRefused: true,
    checkParts(_, method) {
      throw senseless(name, method, reason)
    },
  }
}

function senseless(name: string, method: string, reason: string): TypeError {
  return new TypeError(`The option ${name} makes no sense for ${method}: ${reason}. Leave it out.`)
}

/** Makes a check that throws a `TypeError` for an option that is unknown, or has a wrong value. */
export function checker<T>(method: string, rules: Record<keyof T, Rule>): (options: unknown) => T {
  const known = new Map<string, Rule>(Object.entries(rules))
  const none = Object.freeze({}) as T
  return (options) => {
    if (options === undefined) return none
    if (!isRecord(options)) {
      // What stands in the place of options that take a key may well be that key.
      const given = known.has('encryption') ? showKind(options) : show(options)
      throw new TypeError(`The options of ${method} must be an object, not ${given}`)
    }
    for (const name of Object.keys(options)) {
      if (known.has(name)) continue
      const names = [...known].flatMap(([name, rule]) => (rule.isRefused ? [] : name)).join(', ')
      throw new TypeError(`${method} has no option ${quote(name)}. Its options are: ${names}`)
    }
    for (const [name, rule] of known) {
      const value: unknown = Reflect.get(options, name)
      if (value === undefined) continue
      if (!rule.accepts(value)) {
        const problem = `The option ${name} of ${method} must be ${rule.expected}, not ${show(value)}`
        const advice = rule.adviseOn?.(value)
        throw new TypeError(advice === undefined ? problem : `${problem}. ${advice}`)
      }
      rule.checkParts?.(value, method)
    }
    return options as T
  }
}

/**
 * Like `checker`, but it takes only a plain object. A `Date` or a `Map` has no fields, and would pass
 * for no options at all, which for a point in history means another point than the caller's.
 */
export function plainChecker<T>(
  method: string,
  rules: Record<keyof T, Rule>,
): (options: unknown) => T {
  const check = checker<T>(method, rules)
  return (options) => {
    if (!isRecord(options) || isPlain(options)) return check(options)
    const names = Object.keys(rules).join(', ')
    throw new TypeError(
      `The options of ${method} must be a plain object, not ${showClass(options)}. Its options are: ${names}`,
    )
  }
}

/** The depth of the prototype decides, because each realm has an `Object.prototype` of its own. */
function isPlain(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === null || Object.getPrototypeOf(prototype) === null
}

function showClass(value: object): string {
  if (types.isDate(value)) return 'a Date'
  return types.isUint8Array(value) ? showKind(value) : 'an instance of a class'
}

/** Describes a wrong value for an error message, briefly and on one line. */
export function show(value: unknown): string {
  return inspect(value, {
    depth: 0,
    maxStringLength: 100,
    maxArrayLength: 4,
    breakLength: Infinity,
  })
}

/** Describes a value that may be a secret by its type alone. */
function showKind(value: unknown): string {
  if (value === undefined || value === null || typeof value === 'boolean') return String(value)
  if (types.isUint8Array(value)) return `${value.length} bytes`
  if (Array.isArray(value)) return 'an array'
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** The form of a position: its epoch's counter, its number, and its epoch's id. */
export const POSITION_PATTERN = /^([0-9a-f]{8})-([0-9a-f]{12})-([0-9a-f]{16})$/

function isPosition(value: unknown): boolean {
  return typeof value === 'string' && POSITION_PATTERN.test(value)
}

/** A limit of 0 is refused, because it could be taken to mean either "none" or "no limit". */
function limitIn(unit: string): Rule {
  return {
    expected: `a number of ${unit} above 0, or Infinity`,
    accepts: (value) => typeof value === 'number' && value > 0,
  }
}

const checkHistoryOptions = plainChecker<HistoryOptions>('history', {
  maxAge: limitIn('milliseconds'),
  maxBytes: limitIn('bytes'),
  directory: LOCATION,
})

const HISTORY: Rule = {
  expected: 'true, false or { maxAge, maxBytes, directory }',
  accepts: (value) => typeof value === 'boolean' || (isRecord(value) && !(value instanceof URL)),
  checkParts(value) {
    if (typeof value !== 'boolean') checkHistoryOptions(value)
  },
}

/** Throws its own errors, which show nothing of what was given: a wrong key is a secret too. */
const ENCRYPTION: Rule = {
  ...UNSHOWN,
  checkParts(value, method) {
    const refuse = (part: string, expected: string): TypeError =>
      new TypeError(`The option encryption${part} of ${method} must be ${expected}`)
    const checkKey = (part: string, key: unknown): void => {
      if (types.isUint8Array(key) && key.length === 32) return
      throw refuse(part, `a Uint8Array of 32 bytes, not ${showKind(key)}${adviceOnKey(key)}`)
    }
    if (!isRecord(value) || ArrayBuffer.isView(value)) {
      throw refuse('', `{ key, previous }, not ${showKind(value)}${adviceOnKey(value)}`)
    }
    if (Object.keys(value).some((name) => name !== 'key' && name !== 'previous')) {
      throw refuse('', '{ key, previous }, with no other field')
    }
    const { key, previous = [] } = value
    checkKey('.key', key)
    if (!Array.isArray(previous) || previous.length > MAX_PREVIOUS_KEYS) {
      throw refuse('.previous', `an array of at most ${MAX_PREVIOUS_KEYS} keys`)
    }
    for (const [index, old] of previous.entries()) checkKey(`.previous[${index}]`, old)
  },
}

/** The lengths of a key in hex and in base64, each with or without a line break. */
const TEXT_LENGTHS = [64, 65, 66, 44, 45, 46]

function adviceOnKey(key: unknown): string {
  if (types.isUint8Array(key) && TEXT_LENGTHS.includes(key.length)) {
    const encoding = key.length < 64 ? 'base64' : 'hex'
    return `. If they are a key's text, decode them with Buffer.from(bytes.toString(), '${encoding}').`
  }
  if (typeof key !== 'string') return ''
  return ". Decode a key's text with Buffer.from(text, 'hex') or Buffer.from(text, 'base64')."
}

const CACHE_SIZE: Rule = {
  expected: `a number of bytes from ${MIN_CACHE_SIZE} (1 MiB) to ${MAX_CACHE_SIZE} (16 GiB)`,
  accepts: (value) =>
    typeof value === 'number' && value >= MIN_CACHE_SIZE && value <= MAX_CACHE_SIZE,
}

/** Checks the form of each type. The codec knows which names and classes a type may have. */
const TYPES: Rule = {
  expected: 'a plain object with a { class, encode, decode } for each name',
  accepts: (value) => isRecord(value) && (isPlain(value) || types.isModuleNamespaceObject(value)),
  checkParts(value, method) {
    for (const [name, type] of Object.entries(value as object) as [string, unknown][]) {
      const refuse = (problem: string): TypeError =>
        new TypeError(`In the option types of ${method}, ${quote(name, 100)} ${problem}`)
      if (!isRecord(type)) throw refuse(`must be { class, encode, decode }, not ${show(type)}`)
      if (typeof type.class !== 'function' || Object(type.class.prototype) !== type.class.prototype)
        throw refuse(`needs a class as its class, not ${show(type.class)}`)
      for (const part of ['encode', 'decode']) {
        if (typeof type[part] !== 'function')
          throw refuse(`needs a function as its ${part}, not ${show(type[part])}`)
      }
    }
  },
}

const OPEN: Record<keyof OpenOptions, Rule> = {
  recovery: oneOf('log', 'shadow'),
  durability: oneOf('strict', 'relaxed'),
  concurrency: oneOf('locking', 'optimistic', 'timestamp'),
  deadlock: oneOf('detect', 'wound-wait', 'wait-die', 'timeout'),
  lockTimeout: MILLISECONDS,
  mirror: LOCATION,
  history: HISTORY,
  encryption: ENCRYPTION,
  shared: ofType('boolean'),
  readOnly: ofType('boolean'),
  create: ofType('boolean'),
  wait: MILLISECONDS,
  memoryLimit: BYTES,
  cacheSize: CACHE_SIZE,
  types: TYPES,
  onWarning: ofType('function'),
  onProgress: ofType('function'),
}

export const checkOpenOptions = checker<OpenOptions>('open', OPEN)

const IN_MEMORY_HISTORY: Rule = {
  ...HISTORY,
  checkParts(value, method) {
    if (isRecord(value) && value.directory !== undefined)
      throw senseless('history.directory', method, 'its history is in memory too')
    HISTORY.checkParts?.(value, method)
  },
}

export const checkInMemoryOptions = checker<OpenOptions>('openInMemory', {
  ...OPEN,
  history: IN_MEMORY_HISTORY,
  mirror: refused('mirror', 'its store has no files to copy'),
  shared: refused('shared', 'nobody else can open its store'),
  readOnly: refused('readOnly', 'its store starts empty, and has no other writer'),
  create: refused('create', 'each call makes a new store'),
  wait: refused('wait', 'its store has no other writer to wait for'),
})

const BOUNDS = { gt: KEY, gte: KEY, lt: KEY, lte: KEY, prefix: KEY }

const RANGE = {
  ...BOUNDS,
  reverse: ofType('boolean'),
  limit: COUNT,
  keyEncoding: oneOf('utf8', 'bytes'),
}

export const checkRangeOptions = checker<RangeOptions>('range', RANGE)

export const checkKeysOptions = checker<RangeOptions>('keys', RANGE)

export const checkCountBounds = checker<KeyBounds>('count', BOUNDS)

const checkDeleteRangeOptions = checker<KeyBounds>('deleteRange', BOUNDS)

/** Refuses no bound at all, so that a variable which is `undefined` by mistake empties no store. */
export function checkDeleteRangeBounds(bounds: unknown): KeyBounds {
  const { gt, gte, lt, lte, prefix } = checkDeleteRangeOptions(bounds)
  const copy = { gt, gte, lt, lte, prefix }
  if (Object.values(copy).some((bound) => bound !== undefined)) return copy
  throw new TypeError(
    "deleteRange needs a bound: gt, gte, lt, lte or prefix. To delete every key, pass { gte: '' }.",
  )
}

const WATCH = { ...BOUNDS, keyEncoding: oneOf('utf8', 'bytes'), signal: SIGNAL }

export const checkWatchOptions = checker<WatchOptions>('watch', WATCH)

/**
 * Accepts where a feed starts. An empty string is refused. It may be a saved position that was lost,
 * and to start now would then leave a silent gap.
 */
export const AFTER: Rule = {
  expected: 'a position, or undefined or null to start now',
  accepts: (value) => value === null || isPosition(value),
}

export const checkChangesOptions = plainChecker<ChangesOptions>('changes', {
  after: AFTER,
  ...WATCH,
})

export const checkRestoreOptions = plainChecker<RestoreOptions>('restore', {
  to: {
    expected: 'a position or a valid Date',
    accepts: (value) =>
      isPosition(value) || (types.isDate(value) && !Number.isNaN(value.getTime())),
    adviseOn: (value) =>
      typeof value === 'number' || (typeof value === 'string' && !Number.isNaN(Date.parse(value)))
        ? 'Wrap a time in new Date().'
        : undefined,
  },
  encryption: ENCRYPTION,
  onProgress: ofType('function'),
  onWarning: ofType('function'),
})

export const checkTransactionOptions = checker<TransactionOptions>('transaction', {
  retries: COUNT,
  timeout: MILLISECONDS,
  signal: SIGNAL,
  label: ofType('string'),
})

export const checkBeginOptions = checker<BeginOptions & { id?: string }>('begin', {
  timeout: MILLISECONDS,
  signal: SIGNAL,
  id: ofType('string'),
  label: ofType('string'),
})

export const checkVerifyOptions = checker<VerifyOptions>('verify', {
  encryption: ENCRYPTION,
  onProgress: ofType('function'),
})

export const checkSalvageOptions = checker<SalvageOptions>('salvage', {
  encryption: ENCRYPTION,
  onProgress: ofType('function'),
})

export const checkGetOptions = checker<GetOptions>('get', { forUpdate: ofType('boolean') })

export const checkGetManyOptions = checker<GetOptions>('getMany', { forUpdate: ofType('boolean') })

/** Throws unless the argument called `name` is a function. */
export function checkFunction(value: unknown, name: string): void {
  if (typeof value !== 'function')
    throw new TypeError(`${name} must be a function, not ${show(value)}`)
}

/** Throws unless `id` can name a prepared transaction. */
export function checkId(id: unknown): asserts id is string {
  if (typeof id === 'string' && id !== '') return
  throw new TypeError(`The id must be a string that is not empty, not ${show(id)}`)
}
