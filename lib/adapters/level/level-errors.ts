import { PactError, type PactErrorCode } from '../../errors.js'

const LEVEL_CODES: Partial<Record<PactErrorCode, string>> = {
  PACT_LOCKED: 'LEVEL_LOCKED',
  PACT_CORRUPT: 'LEVEL_CORRUPTION',
  PACT_READ_ONLY: 'LEVEL_READONLY',
  PACT_IO: 'LEVEL_IO_ERROR',
  PACT_OUTCOME_UNKNOWN: 'LEVEL_IO_ERROR',
}

/** Makes an error with one of Level's codes. */
export function levelError(code: string, message: string, options?: ErrorOptions): Error {
  return Object.assign(new Error(message, options), { code })
}

/**
 * Rethrows an error. If Level has a code for the failure, which programs test for, the error gets
 * that code, and the `PactError` becomes its cause.
 */
export function throwAsLevel(error: unknown): never {
  if (!(error instanceof PactError)) throw error
  const code = LEVEL_CODES[error.code]
  throw code === undefined ? error : levelError(code, error.message, { cause: error })
}
