import { inspect } from 'node:util'
import { ValueCodec } from '../../codec/value-codec.js'
import { PactError, quote, type PactErrorCode } from '../../errors.js'
import type { SentError } from './protocol.js'

// Users' values and errors, as they travel. A store's shapes mean nothing to another, so no value
// that is sent uses any.

const codec = new ValueCodec(0)

const LONGEST_MESSAGE = 65_536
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

/** Anything can be thrown, even what throws in turn when it is looked at. */
export function packError(thrown: unknown): SentError {
  try {
    const { name, message, code } = Object(thrown) as Record<string, unknown>
    return {
      name: typeof name === 'string' ? name.slice(0, 256) : 'Error',
      message: (typeof message === 'string' ? message : describe(thrown)).slice(0, LONGEST_MESSAGE),
      code:
        typeof code === 'string' ? code.slice(0, 256) : typeof code === 'number' ? code : undefined,
      isOurs: thrown instanceof PactError,
    }
  } catch {
    return packError(new Error('Something was thrown that cannot be described'))
  }
}

function describe(thrown: unknown): string {
  return typeof thrown === 'string' ? thrown : inspect(thrown)
}

export function unpackError({ name, message, code, isOurs }: SentError, node: string): Error {
  const error = isOurs
    ? new PactError(code as PactErrorCode, message)
    : new (BUILT_IN.find((type) => type.name === name) ?? Error)(message)
  if (error.name !== name) error.name = name
  // The stack here would only show how the error arrived.
  error.stack = `${name}: ${message}\n    at the node ${quote(node)}`
  return code === undefined ? error : Object.assign(error, { code })
}
