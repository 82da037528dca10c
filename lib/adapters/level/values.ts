import { isDeepStrictEqual, types } from 'node:util'

/**
 * Converts a stored value to text or bytes, which are all that Level knows. Any other value becomes
 * its JSON text, or `undefined` if JSON cannot represent it exactly.
 */
export function toLevelValue(value: unknown): string | Uint8Array | undefined {
  if (typeof value === 'string') return value.isWellFormed() ? value : undefined
  return types.isUint8Array(value) ? value : toExactJson(value)
}

/** Returns a value's JSON text, or `undefined` if parsing that would give a different value. */
export function toExactJson(value: unknown): string | undefined {
  try {
    const json = JSON.stringify(value)
    return isDeepStrictEqual(JSON.parse(json), value) ? json : undefined
  } catch (error) {
    // `JSON.stringify` throws a `TypeError` for a bigint.
    if (error instanceof TypeError) return undefined
    throw error
  }
}
