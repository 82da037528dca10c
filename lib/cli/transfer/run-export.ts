import { statSync } from 'node:fs'
import type { RangeOptions } from '../../api/options.js'
import { messageOf, quote, codeOf } from '../../errors.js'
import type { CommonFlags } from '../arguments.js'
import { stream } from '../engine.js'
import { EXIT, exitCodeOf, Failure } from '../failure.js'
import { interruptibly } from '../interrupt.js'
import { note, printLines, report, stdoutIsTerminal } from '../output.js'
import { statDescriptor } from '../stat-descriptor.js'
import { count } from '../wording.js'
import { LevelValues, type ExportEncoding } from './level/level-values.js'
import { writeLevel } from './level/write-level.js'
import { isWithin } from './paths.js'
import { exportLine } from './text/export-line.js'
import { isStream, writeFile } from './text/write-file.js'
import { Walk } from './walk.js'

export interface ExportFlags extends CommonFlags {
  level?: boolean
  valueEncoding?: ExportEncoding
}

export async function runExport(
  directory: string,
  out: string | undefined,
  range: RangeOptions,
  flags: ExportFlags,
): Promise<void> {
  if (flags.valueEncoding !== undefined && !flags.level) {
    throw new Failure(EXIT.usage, '--value-encoding is only for --level.')
  }
  const path = out === undefined || isStdout(out) ? undefined : out
  if (path !== undefined) await checkApart(directory, path)
  else if (flags.level) {
    throw new Failure(EXIT.usage, '--level needs a new or empty directory: export DIR OUT --level')
  }

  const isPipe = path !== undefined && (await isStream(path))
  const { store, codec } = await stream(directory, isPipe ? undefined : path)
  try {
    noteInDoubt(store.inDoubt.size)
    const walk = new Walk(store, codec, range, path !== undefined || !stdoutIsTerminal)
    if (path === undefined) await printLines(walk.map(exportLine))
    // A pipe leaves nothing to tidy up after a signal, and a wait for it could not be given up.
    else if (isPipe) await writeTo(path, walk, flags)
    else await interruptibly((signal) => writeTo(path, walk, flags, signal))
  } finally {
    await store.close()
  }
}

async function writeTo(path: string, walk: Walk, flags: ExportFlags, signal?: AbortSignal) {
  const values = new LevelValues(flags.valueEncoding ?? 'auto')
  const toEntry = (key: Uint8Array, value: unknown) => [key, values.encode(key, value)] as const
  try {
    if (flags.level) await writeLevel(path, walk.map(toEntry, signal))
    else await writeFile(path, walk.map(exportLine, signal))
  } catch (cause) {
    if (codeOf(cause) === 'EPIPE') return
    const exitCode = exitCodeOf(cause)
    if (exitCode === EXIT.usage || exitCode === EXIT.notAStore) throw cause
    const message = `${quote(path)} was not written: ${messageOf(cause).replace(/\.?$/, '.')}`
    throw new Failure(exitCode, message, { cause })
  }
  if (values.madeJson > 0) {
    note(
      `pactdb: note: Wrote ${count(values.madeJson, 'value')} as JSON text, since LevelDB keeps ` +
        'only strings and bytes. With --value-encoding json, every value is JSON.',
    )
  }
  const { records } = walk
  await report(flags, { records }, `Exported ${count(records, 'record')} to ${quote(path)}.`)
}

function noteInDoubt(transactions: number): void {
  if (transactions === 0) return
  note(`pactdb: note: The writes of ${count(transactions, 'transaction')} in doubt are left out.`)
}

/** Also by a name such as /dev/stdout. To replace that file would undo a shell's `>>`. */
function isStdout(out: string): boolean {
  if (out === '-') return true
  try {
    // `statDescriptor` says why a stat of what may be a pipe must use bigints.
    const [named, stdout] = [statSync(out, { bigint: true }), statDescriptor(1)]
    return named.dev === stdout.dev && named.ino === stdout.ino
  } catch {
    return false
  }
}

async function checkApart(directory: string, out: string): Promise<void> {
  if (out === '') throw new Failure(EXIT.usage, 'The name of the output is empty.')
  if (!(await isWithin(out, directory))) return
  const message = `${quote(out)} is within the store's directory. Name a place outside it.`
  throw new Failure(EXIT.usage, message)
}
