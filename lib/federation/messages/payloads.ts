import { inspect, types } from 'node:util'
import { MiB } from '../../base/limits.js'
import { ValueCodec } from '../../engine/index.js'
import { PactError, quote, type PactErrorCode } from '../../errors.js'
import type { SentError } from './protocol.js'

// Users' values and errors, as they travel. A store's shapes mean nothing to another, so no value
// that is sent uses any.

const codec = new ValueCodec(0)

const LONGEST_MESSAGE = 65_536
/** For all the fields of one error, with those of the errors in them. */
const MOST_FIELD_BYTES = MiB
/** Counted likewise. Errors that refer to each other would otherwise be followed along every path. */
const MOST_FIELDS = 1024
/** How deep errors may lie in the fields of errors. This also ends a cycle of causes. */
const DEEPEST_CAUSE = 4
const fieldCodec = new ValueCodec(0, MOST_FIELD_BYTES)
const BUILT_IN = [TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError]

export function packValue(value: unknown, subject: () => string): Buffer {
  return codec.toBytes(value, subject)
}

export function packOptional(value: unknown, subject: () => string): Buffer | undefined {
  return value === undefined ? undefined : packValue(value, subject)
}

export function unpackValue(bytes: Buffer | undefined): unknown {
  return bytes && codec.fromBytes(bytes)
}

/** A field's name, and its packed value or the error that it holds. */
type SentField = readonly [name: string, kind: 'value' | 'error', bytes: Buffer]

/** Shared by an error and the errors in its fields. */
interface Budget {
  fields: number
}

/** Anything can be thrown, even what throws in turn when it is looked at. */
export function packError(thrown: unknown): SentError {
  return packNested(thrown, 0, { fields: MOST_FIELDS })
}

function packNested(thrown: unknown, depth: number, budget: Budget): SentError {
  try {
    const { name, message, code } = Object(thrown) as Record<string, unknown>
    return {
      name: typeof name === 'string' ? name.slice(0, 256) : 'Error',
      message: (typeof message === 'string' ? message : describe(thrown)).slice(0, LONGEST_MESSAGE),
      code: isCode(code) ? (typeof code === 'string' ? code.slice(0, 256) : code) : undefined,
      isOurs: thrown instanceof PactError,
      fields: packFields(thrown, depth, budget),
    }
  } catch {
    return packError(new Error('Something was thrown that cannot be described'))
  }
}

function isCode(code: unknown): code is string | number {
  return typeof code === 'string' || typeof code === 'number'
}

function describe(thrown: unknown): string {
  return typeof thrown === 'string' ? thrown : inspect(thrown)
}

/** The fields that a store could keep and that fit. The error must arrive even if none does. */
function packFields(thrown: unknown, depth: number, budget: Budget): Buffer | undefined {
  const names = fieldNamesOf(thrown).slice(0, budget.fields)
  budget.fields -= names.length
  const fields: SentField[] = []
  let room = MOST_FIELD_BYTES
  for (const name of names) {
    const field = packField(thrown as object, name, depth, budget)
    if (field === undefined) continue
    const size = name.length + field[2].length
    if (size > room) continue
    fields.push(field)
    room -= size
  }
  return fields.length === 0 ? undefined : packValue(fields, () => 'The fields of an error')
}

function fieldNamesOf(thrown: unknown): string[] {
  if (typeof thrown !== 'object' || thrown === null) return []
  if (Array.isArray(thrown) || ArrayBuffer.isView(thrown)) return []
  try {
    const names = new Set(Object.keys(thrown))
    if (Object.hasOwn(thrown, 'cause')) names.add('cause')
    return [...names].filter((name) => !isReserved(name, thrown))
  } catch {
    return []
  }
}

/** Whether a field of that name would change what the error is. Both nodes leave those out. */
function isReserved(name: string, error: object): boolean {
  if (name === 'code') return isCode(Reflect.get(error, 'code'))
  // The engine acts on the causes of some of its own errors.
  if (name === 'cause') return error instanceof PactError
  // The prototype has `name` and `message`, and inherits `__proto__` and `toString`.
  return name === 'stack' || name in Error.prototype
}

function packField(
  thrown: object,
  name: string,
  depth: number,
  budget: Budget,
): SentField | undefined {
  try {
    const value: unknown = Reflect.get(thrown, name)
    const isError = value instanceof Error || types.isNativeError(value)
    if (isError && depth === DEEPEST_CAUSE) return undefined
    const sent = isError ? packNested(value, depth + 1, budget) : value
    const bytes = fieldCodec.toBytes([sent], () => name)
    return [name, isError ? 'error' : 'value', bytes]
  } catch {
    return undefined
  }
}

export function unpackError(sent: SentError, node: string): Error {
  const { name, message, code, isOurs, fields } = sent
  const error = isOurs
    ? new PactError(code as PactErrorCode, message)
    : new (BUILT_IN.find((type) => type.name === name) ?? Error)(message)
  if (error.name !== name) error.name = name
  // The stack here would only show how the error arrived.
  error.stack = `${name}: ${message}\n    at the node ${quote(node)}`
  if (code !== undefined) Object.assign(error, { code })
  if (fields !== undefined) addFields(error, fields, node)
  return error
}

function addFields(error: Error, fields: Buffer, node: string): void {
  try {
    for (const [name, kind, bytes] of unpackValue(fields) as SentField[]) {
      if (isReserved(name, error)) continue
      const [sent] = unpackValue(bytes) as [unknown]
      const value = kind === 'error' ? unpackError(sent as SentError, node) : sent
      const field = { value, enumerable: name !== 'cause', writable: true, configurable: true }
      Object.defineProperty(error, name, field)
    }
  } catch {
    // A later version may send fields that this one cannot read. The error itself still counts.
  }
}
