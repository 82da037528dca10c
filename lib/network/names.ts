import type { Rule } from '../api/check-options.js'
import { PactError, quote } from '../errors.js'

/** A node's name is part of the ids given to participants, which PostgreSQL limits to 199 bytes. */
const MAX_NAME_BYTES = 64

/** True if a value can name a node: short, well-formed text with no control characters. */
export function isName(value: unknown): value is string {
  return (
    typeof value === 'string' &&
    /^[^\p{Cc}\p{Cs}\ufeff]+$/u.test(value) &&
    Buffer.byteLength(value) <= MAX_NAME_BYTES
  )
}

/** The rule for an option that names a node. */
export const NAME: Rule = {
  expected: `a name of 1 to ${MAX_NAME_BYTES} bytes, with no control characters`,
  accepts: isName,
}

/** The error for a request to a name that no node has. */
export function unknownNode(node: string, advice: string): PactError {
  return new PactError('PACT_UNREACHABLE', `No node is named ${quote(node)}. ${advice}`)
}
