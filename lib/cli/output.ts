// Everything that the command prints: data on stdout, and notes, warnings and a progress bar on
// stderr.
//
// Stdout is buffered, and `main.ts` flushes it at the end. It is open until a write fails, and from
// then on output is dropped. A reader that leaves, as `head` does, is no error. Control characters
// never reach a terminal unescaped, and the progress bar is erased before any line.
import { writeSync } from 'node:fs'
import { Socket } from 'node:net'
import { isatty } from 'node:tty'
import type { Progress } from '../api/options.js'
import { KiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf, escapeControls, messageOf } from '../errors.js'
import { EXIT, Failure } from './failure.js'

const BUFFER_LENGTH = 64 * KiB
const READER_GONE = ['EPIPE', 'ECONNRESET']

/** True if a person reads stdout, and not a program or a file. */
export const stdoutIsTerminal = isatty(1)

let buffered = ''
/** False once a write to stdout has failed. */
let isOpen = true

// An error on stdout is handled in the callback of its write. One on stderr cannot be reported.
process.stdout.on('error', ignore)
process.stderr.on('error', ignore)

/**
 * Adds one line to stdout, escaped if that is a terminal. Await it, so that a slow reader holds the
 * command back. It resolves with `false` once the reader has gone, and later lines are dropped. Any
 * other failure to write rejects.
 */
export async function print(line: string): Promise<boolean> {
  return add(line) ? isOpen : flush()
}

/** Like `print` for each line, but faster. Stops taking lines once the reader has gone. */
export async function printLines(lines: Iterable<string>): Promise<boolean> {
  for (const line of lines) if (!add(line) && !(await flush())) break
  return isOpen
}

/** Prints one line from its pieces, for a line that may be too long for a string. */
export async function printPieces(pieces: Iterable<string>): Promise<boolean> {
  for (const piece of pieces) if (!add(piece, '') && !(await flush())) break
  return print('')
}

/** Prints a command's result: `data` as JSON with `--json`, and otherwise the lines. */
export async function report(
  { json }: { json?: boolean | undefined },
  data: object,
  ...lines: (string | readonly string[])[]
): Promise<void> {
  await printLines(json ? [JSON.stringify(data)] : lines.flat())
}

/** Like `print`, for bytes that are written as they are. The caller keeps them from a terminal. */
export async function printBytes(bytes: Uint8Array): Promise<boolean> {
  if (await flush()) await send(bytes)
  return isOpen
}

/** Writes out the buffer. Resolves with `false` if the reader has gone. */
export async function flush(): Promise<boolean> {
  const text = buffered
  buffered = ''
  if (isOpen && text !== '') await send(Buffer.from(text))
  return isOpen
}

/** Prints one line on stderr. The line is always escaped, since logs end up on terminals too. */
export function note(line: string): void {
  clearProgress()
  process.stderr.write(`${escapeControls(line)}\n`)
}

/** Prints a warning on stderr. */
export function warn(message: string): void {
  note(`pactdb: warning: ${message}`)
}

/**
 * Buffers text, and returns true if there is room for more. Tabs are not escaped, because they
 * divide columns. A tab in a user's text is already quoted when it gets here.
 */
function add(text: string, ending = '\n'): boolean {
  buffered += (stdoutIsTerminal ? text.replace(/[^\t]+/g, escapeControls) : text) + ending
  return isOpen && buffered.length < BUFFER_LENGTH
}

async function send(bytes: Uint8Array): Promise<void> {
  if (stdoutIsTerminal) clearProgress()
  try {
    if (process.stdout instanceof Socket) await sendToStream(bytes)
    // Node's own stream for a file ignores a short write, which is how a disk fills up.
    else for (let at = 0; at < bytes.length;) at += writeSync(1, bytes, at)
  } catch (cause) {
    isOpen = false
    if (READER_GONE.includes(codeOf(cause))) return
    throw new Failure(EXIT.io, `The output could not be written: ${messageOf(cause)}.`, { cause })
  }
}

function sendToStream(bytes: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(bytes, (error) => (error ? reject(error) : resolve()))
  })
}

const REDRAW_MS = 100
const BAR_WIDTH = 24
const BLOCK_WIDTH = 4
const CLEAR_LINE = '\r\x1b[K'

const isShown = isatty(2) && process.env.TERM !== 'dumb'
/** The task whose bar is on the screen, and when the bar was last drawn. */
let shown: { task: string; at: number } | undefined
let redraws = 0

/**
 * Draws a bar, if stderr is a terminal. With no `total` it shows motion and a count of `unit`.
 * `task` and `unit` are never users' text. The bar goes when the task ends, or a line is printed.
 */
export function showProgress(task: string, done: number, total?: number, unit = ''): void {
  if (!isShown) return
  if (total !== undefined && done >= total) return clearProgress()
  const at = performance.now()
  if (shown?.task === task && at - shown.at < REDRAW_MS) return
  shown = { task, at }
  const bar =
    total === undefined
      ? `[${movingBlock().padEnd(BAR_WIDTH)}] ${done.toLocaleString('en-US')} ${unit}`.trimEnd()
      : `[${filled(done / total)}] ${Math.floor((100 * done) / total)}%`
  // A line that wraps could not be drawn over.
  const width = (process.stderr.columns || 80) - 1
  process.stderr.write(CLEAR_LINE + `${task} ${bar}`.slice(0, width))
}

/** Erases the progress bar, if one is shown. */
export function clearProgress(): void {
  if (shown === undefined) return
  shown = undefined
  process.stderr.write(CLEAR_LINE)
}

/** Draws the engine's progress. This is passed as the option `onProgress`. */
export function onProgress({ task, done, total }: Progress): void {
  showProgress(task, done, total)
}

function filled(share: number): string {
  return '#'.repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH)
}

function movingBlock(): string {
  const room = BAR_WIDTH - BLOCK_WIDTH
  return ' '.repeat(room - Math.abs((redraws++ % (2 * room)) - room)) + '#'.repeat(BLOCK_WIDTH)
}

/** Formats a number with its noun, as in "1 object" and "12,000 objects". */
export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en-US')} ${noun}${number === 1 ? '' : 's'}`
}
