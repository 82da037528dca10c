// Decides how the command ends after an error: its exit code, and what it prints.
import { CommanderError } from 'commander'
import { codeOf, isExhaustion, PactError, type PactErrorCode } from '../errors.js'
import { forShell } from './advice.js'
import { TooLarge } from './json/errors.js'

/** Scripts depend on these numbers. docs/reference/cli.md says what each means. */
export const EXIT = {
  ok: 0,
  notFound: 1,
  usage: 2,
  badInput: 3,
  notAStore: 4,
  locked: 5,
  damaged: 6,
  io: 7,
  outcomeUnknown: 8,
  declined: 9,
  wrongKey: 10,
  historyGone: 11,
  internal: 70,
} as const

/** One of the numbers in {@link EXIT}. */
export type ExitCode = (typeof EXIT)[keyof typeof EXIT]

/**
 * An error that the user can do something about. It is printed as one line, with no stack trace.
 */
export class Failure extends Error {
  readonly exitCode: ExitCode

  constructor(exitCode: ExitCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.exitCode = exitCode
  }
}

const EXIT_FOR: Partial<Record<PactErrorCode, ExitCode>> = {
  PACT_LOCKED: EXIT.locked,
  PACT_TIMEOUT: EXIT.locked,
  PACT_CONFLICT: EXIT.locked,
  PACT_NOT_A_STORE: EXIT.notAStore,
  PACT_FORMAT: EXIT.notAStore,
  PACT_WRONG_KEY: EXIT.wrongKey,
  PACT_HISTORY_GONE: EXIT.historyGone,
  PACT_CORRUPT: EXIT.damaged,
  PACT_IO: EXIT.io,
  PACT_OUTCOME_UNKNOWN: EXIT.outcomeUnknown,
  PACT_INVALID_KEY: EXIT.badInput,
  PACT_INVALID_VALUE: EXIT.badInput,
  PACT_LIMIT: EXIT.badInput,
  PACT_CONSTRAINT: EXIT.badInput,
}

/** Returns the exit code and the lines for stderr. Only a bug in pactdb gets a stack trace. */
export function explain(error: unknown): { exitCode: ExitCode; lines: string[] } {
  if (error instanceof CommanderError) {
    // Commander has already printed its own message.
    return { exitCode: error.exitCode === 0 ? EXIT.ok : EXIT.usage, lines: [] }
  }
  const exitCode = exitCodeOf(error)
  const lines = [`pactdb: ${forShell(error)}`]
  if (exitCode === EXIT.internal && error instanceof Error && !isExhaustion(error)) {
    lines.push('This is a fault in pactdb. Please report it:', ...String(error.stack).split('\n'))
  }
  return { exitCode, lines }
}

/** Chooses the exit code for any error. A code such as `ENOSPC` marks a failed system call. */
export function exitCodeOf(error: unknown): ExitCode {
  if (error instanceof Failure) return error.exitCode
  if (error instanceof TooLarge) return EXIT.badInput
  if (error instanceof PactError) return EXIT_FOR[error.code] ?? EXIT.internal
  return /^E[A-Z0-9]+$/.test(codeOf(error)) ? EXIT.io : EXIT.internal
}
