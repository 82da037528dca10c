import type { Rule } from '../api/check-options.js'
import { PactError, quote } from '../errors.js'

/** A node's name is part of the ids given to participants, which PostgreSQL limits to 199 bytes. */
const MAX_NAME_BYTES = 64

export function isName(value: unknown): value is string {
  return (
    typeof value === 'string' &&
    /^[^\p{Cc}\p{Cs}\ufeff]+$/u.test(value) &&
    Buffer.byteLength(value) <= MAX_NAME_BYTES
  )
}

export const NAME: Rule = {
  expected: `a name of 1 to ${MAX_NAME_BYTES} bytes, with no control characters`,
  accepts: isName,
}

export function unknownNode(node: string, advice: string): PactError {
  return new PactError('PACT_UNREACHABLE', `No node is named ${quote(node)}. ${advice}`)
}
