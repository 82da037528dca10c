// Loads the package `level`, which is an optional peer dependency, and translates its errors.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Level } from 'level'
import { messageOf, quote, codeOf } from '../../../errors.js'
import { EXIT, Failure } from '../../failure.js'

/** A LevelDB database whose keys and values are bytes. */
export type LevelDb = Level<Uint8Array, Uint8Array>
/** Makes a handle for the database in a directory. The caller opens and closes it. */
export type MakeLevel = (directory: string, createIfMissing: boolean) => LevelDb

/** Loads `level`, or throws an error that says how to install it. */
export async function loadLevel(): Promise<MakeLevel> {
  const { Level } = await importLevel().catch((cause: unknown) => {
    const problem = isMissing(cause)
      ? 'is not installed'
      : `could not be loaded (${messageOf(cause)})`
    const message = `LevelDB needs the package level, which ${problem}. Run: npm install level`
    throw new Failure(EXIT.usage, message, { cause })
  })
  return (directory, createIfMissing) =>
    new Level(directory, { createIfMissing, keyEncoding: 'buffer', valueEncoding: 'buffer' })
}

async function importLevel(): Promise<typeof import('level')> {
  try {
    return await import('level')
  } catch (error) {
    if (!isMissing(error)) throw error
    // A command that is installed globally, or run by npx, does not see the project's packages.
    const path = createRequire(join(process.cwd(), 'index.js')).resolve('level')
    return (await import(pathToFileURL(path).href)) as typeof import('level')
  }
}

function isMissing(error: unknown): boolean {
  return codeOf(error).endsWith('MODULE_NOT_FOUND')
}

/**
 * Turns an error of LevelDB, which `level` may have wrapped in one of its own, into the command's
 * error.
 */
export function levelFailure(directory: string, verb: 'read' | 'written', error: unknown): Failure {
  const cause = error instanceof Error && error.cause !== undefined ? error.cause : error
  const subject = `The LevelDB database ${quote(directory)}`
  const fail = (exitCode: Failure['exitCode'], problem: string): Failure =>
    new Failure(exitCode, `${subject} ${problem}`, { cause })
  const reason = messageOf(cause)
  if (codeOf(cause) === 'LEVEL_CORRUPTION') return fail(EXIT.damaged, `is damaged: ${reason}.`)
  return codeOf(cause) === 'LEVEL_LOCKED'
    ? fail(EXIT.locked, 'is locked by another program. Stop that program, and try again.')
    : fail(EXIT.io, `could not be ${verb}: ${reason}.`)
}
