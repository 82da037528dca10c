import { inspect, types } from 'node:util'
import { MAX_VALUE_BYTES, MiB } from '../../base/limits.js'
import { UNSENDABLE, ValueCodec } from '../../engine/index.js'
import { PactError, quote, type PactErrorCode } from '../../errors.js'
import type { SentError } from './protocol.js'

// Encodes users' values and errors for another node. A store's table of object shapes means nothing
// to another store, so the codecs here use none, and every value carries its own field names.
// The protocol has no tag for an instance of a user's class, so they refuse those both ways.

const codec = new ValueCodec(0, MAX_VALUE_BYTES, UNSENDABLE)

const MAX_MESSAGE_LENGTH = 65_536
/** The most bytes for the fields of one error, including the fields of the errors nested in it. */
const MAX_FIELD_BYTES = MiB
/**
 * The most fields of one error, nested errors included. Without this limit, errors that refer to
 * each other would be followed along every path.
 */
const MAX_FIELDS = 1024
/** How deep errors may lie in the fields of errors. This also ends a cycle of causes. */
const MAX_ERROR_DEPTH = 4
const fieldCodec = new ValueCodec(0, MAX_FIELD_BYTES, UNSENDABLE)
/**
 * The classes of error that are rebuilt as themselves. Any other becomes an `Error` with its name.
 */
const BUILT_IN = [TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError]

/** Encodes a value. `subject` names it in the error, if it cannot be stored. */
export function packValue(value: unknown, subject: () => string): Buffer {
  return codec.toBytes(value, subject)
}

/** Like `packValue`, but `undefined` stays absent. */
export function packOptional(value: unknown, subject: () => string): Buffer | undefined {
  return value === undefined ? undefined : packValue(value, subject)
}

/** Decodes what `packValue` or `packOptional` made. */
export function unpackValue(bytes: Buffer | undefined): unknown {
  return bytes && codec.fromBytes(bytes)
}

/** A field's name, and its packed value or the error that it holds. */
type SentField = readonly [name: string, kind: 'value' | 'error', bytes: Buffer]

/** How many more fields may be sent. An error and the errors nested in it share one budget. */
interface FieldBudget {
  fields: number
}

/** Encodes whatever was thrown. This never throws, even if reading the thrown value does. */
export function packError(thrown: unknown): SentError {
  return packNested(thrown, 0, { fields: MAX_FIELDS })
}

function packNested(thrown: unknown, depth: number, budget: FieldBudget): SentError {
  try {
    const { name, message, code } = Object(thrown) as Record<string, unknown>
    return {
      name: typeof name === 'string' ? name.slice(0, 256) : 'Error',
      message: (typeof message === 'string' ? message : describe(thrown)).slice(
        0,
        MAX_MESSAGE_LENGTH,
      ),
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

/**
 * Encodes those fields that can be stored and that fit. The error must arrive even if none does.
 */
function packFields(thrown: unknown, depth: number, budget: FieldBudget): Buffer | undefined {
  const names = fieldNamesOf(thrown).slice(0, budget.fields)
  budget.fields -= names.length
  const fields: SentField[] = []
  let room = MAX_FIELD_BYTES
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

/**
 * True if a field of this name would change what the error is. Sender and receiver both skip it.
 */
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
  budget: FieldBudget,
): SentField | undefined {
  try {
    const value: unknown = Reflect.get(thrown, name)
    const isError = value instanceof Error || types.isNativeError(value)
    if (isError && depth === MAX_ERROR_DEPTH) return undefined
    const sent = isError ? packNested(value, depth + 1, budget) : value
    const bytes = fieldCodec.toBytes([sent], () => name)
    return [name, isError ? 'error' : 'value', bytes]
  } catch {
    return undefined
  }
}

/** Rebuilds an error that was thrown at `node`. */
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
