import { basename, join } from 'node:path'
import { corrupt, diagnosed, diagnosisOf, ioError, messageOf, PactError, quote } from '../errors.js'
import { HISTORY_DIRECTORY, HISTORY_SEAL_NAME, isHistoryFile } from '../recovery/history-files.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { isHistoryDirectory } from './directory.js'

// Chooses the advice for damage. The usual advice is to salvage, which can lose commits. That is
// wrong if only history is damaged, and a poor choice if history still has the store's commits.

const HISTORY_ADVICE =
  'This is damage to the history alone, and a point before it may still be restored. It clears ' +
  'when those commits expire. To begin again at once, give the store a new history directory, or ' +
  'turn its history off and on.'

const REOPEN_ADVICE = 'The store mends this when it is next opened for writing.'

/** Like `ioError`, for a failure that may be damage to one of history's files. */
export function historyError(what: string, cause: unknown): PactError {
  const error = ioError(what, cause)
  const name = basename(error.file ?? '')
  if (name === HISTORY_SEAL_NAME) return withAdvice(error, REOPEN_ADVICE)
  return isHistoryFile(name) ? withAdvice(error, HISTORY_ADVICE) : error
}

/** Makes the `PACT_CORRUPT` for a fault of a history that lies in no one file. */
export function damagedHistory(directory: string, problem: string, cause?: unknown): PactError {
  return withAdvice(corrupt(directory, 0, problem, cause), HISTORY_ADVICE)
}

/** Makes the `PACT_CORRUPT` for a history from which nothing can be restored. */
export function noBaseCopy({ directory }: RecoveryContext): PactError {
  const error = corrupt(directory, 0, 'it is missing, or has no base copy')
  return withAdvice(error, REOPEN_ADVICE)
}

/** Rethrows an error. If the store in the context's directory is damaged, it names that store's history. */
export async function rethrowWithHistory(store: RecoveryContext, error: unknown): Promise<never> {
  if (!(error instanceof PactError) || diagnosisOf(error)?.remedy !== 'salvage') throw error
  const directory = join(store.directory, HISTORY_DIRECTORY)
  if (!(await isHistoryDirectory({ ...store, directory }))) throw error
  const advice =
    "Keep a copy of the directory. The store's history may be intact, so restore from that " +
    `before you try to salvage: npx pactdb restore ${quote(directory)} NEW_DIRECTORY`
  throw withAdvice(error, advice)
}

/** Says what went wrong, for a warning that goes on to say what was done about it. */
export function problemOf(error: unknown): string {
  return (diagnosisOf(error)?.problem ?? messageOf(error)).replace(' Nothing was changed.', '')
}

/** Replaces the advice to salvage. The new advice must suit both a program and a shell. */
function withAdvice(error: PactError, advice: string): PactError {
  const diagnosis = diagnosisOf(error)
  if (diagnosis?.remedy !== 'salvage') return error
  const { code, file, offset, cause } = error
  const problem = `${diagnosis.problem} ${advice}`
  const advised = new PactError(code, problem, cause === undefined ? {} : { cause })
  const { damage = problem } = diagnosis
  return diagnosed(Object.assign(advised, { file, offset }), { problem, damage })
}
