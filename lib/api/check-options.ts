// Checks the options and arguments of public methods. A mistake is a `TypeError` that names it.
import { inspect } from 'node:util'
import { quote } from '../errors.js'
import type {
  BeginOptions,
  GetOptions,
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
  accepts(value: unknown): boolean
}

/** Makes a rule that accepts only the given strings. */
export function oneOf(...values: string[]): Rule {
  return {
    expected: values.map((value) => `'${value}'`).join(' or '),
    accepts: (value) => values.includes(value as string),
  }
}

function ofType(type: 'boolean' | 'string' | 'function'): Rule {
  return { expected: `a ${type}`, accepts: (value) => typeof value === type }
}

const MILLISECONDS: Rule = {
  expected: 'a number of milliseconds, 0 or more',
  accepts: (value) => typeof value === 'number' && value >= 0,
}

const COUNT: Rule = {
  expected: 'a whole number, 0 or more',
  accepts: (value) => typeof value === 'number' && value >= 0 && Math.floor(value) === value,
}

const BYTES: Rule = { ...MILLISECONDS, expected: 'a number of bytes, 0 or more' }

const SIGNAL: Rule = {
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

/** Makes a check that throws a `TypeError` for an option that is unknown, or has a wrong value. */
export function checker<T>(method: string, rules: Record<keyof T, Rule>): (options: unknown) => T {
  const known = new Map<string, Rule>(Object.entries(rules))
  const none = Object.freeze({}) as T
  return (options) => {
    if (options === undefined) return none
    if (typeof options !== 'object' || options === null || Array.isArray(options)) {
      throw new TypeError(`The options of ${method} must be an object, not ${show(options)}`)
    }
    for (const name of Object.keys(options)) {
      if (known.has(name)) continue
      const names = [...known.keys()].join(', ')
      throw new TypeError(`${method} has no option ${quote(name)}. Its options are: ${names}`)
    }
    for (const [name, rule] of known) {
      const value: unknown = Reflect.get(options, name)
      if (value === undefined || rule.accepts(value)) continue
      throw new TypeError(
        `The option ${name} of ${method} must be ${rule.expected}, not ${show(value)}`,
      )
    }
    return options as T
  }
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

export const checkOpenOptions = checker<OpenOptions>('open', {
  recovery: oneOf('log', 'shadow'),
  durability: oneOf('strict', 'relaxed'),
  concurrency: oneOf('locking', 'optimistic', 'timestamp'),
  deadlock: oneOf('detect', 'wound-wait', 'wait-die', 'timeout'),
  lockTimeout: MILLISECONDS,
  mirror: LOCATION,
  readOnly: ofType('boolean'),
  create: ofType('boolean'),
  wait: MILLISECONDS,
  memoryLimit: BYTES,
  onWarning: ofType('function'),
  onProgress: ofType('function'),
})

const BOUNDS = { gt: KEY, gte: KEY, lt: KEY, lte: KEY, prefix: KEY }

export const checkRangeOptions = checker<RangeOptions>('range', {
  ...BOUNDS,
  reverse: ofType('boolean'),
  limit: COUNT,
  keyEncoding: oneOf('utf8', 'bytes'),
})

export const checkWatchOptions = checker<WatchOptions>('watch', {
  ...BOUNDS,
  keyEncoding: oneOf('utf8', 'bytes'),
  signal: SIGNAL,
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
  onProgress: ofType('function'),
})

export const checkSalvageOptions = checker<SalvageOptions>('salvage', {
  onProgress: ofType('function'),
})

export const checkGetOptions = checker<GetOptions>('get', { forUpdate: ofType('boolean') })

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

/**
 * Accepts anything, for an option that its caller checks separately. A failing rule would put the
 * value in the message, and this option's may be a secret.
 */
export const UNSHOWN: Rule = { expected: 'anything', accepts: () => true }
