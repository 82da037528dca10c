// Gives stdin to one reader, reads it as a value, and looks at what a file descriptor is connected to.
import { constants } from 'node:buffer'
import { fstatSync, type BigIntStats } from 'node:fs'
import { isatty } from 'node:tty'
import { decodeText } from './decode-text.js'
import { EXIT, Failure } from './failure.js'
import { checkTextFits } from './json/heap.js'
import { note } from './output.js'

let isTaken = false

/** True for `-`, and for the paths that lead to stdin. */
export function isStdin(path: string): boolean {
  return ['-', '/dev/stdin', '/dev/fd/0', '/proc/self/fd/0'].includes(path)
}

/**
 * Returns stdin. It refuses a directory and a second reader, since either would pass for empty
 * input. A user at a terminal is asked to type `what`.
 */
export function takeStdin(what?: 'key' | 'value'): NodeJS.ReadStream {
  if (statDescriptor(0).isDirectory()) throw new Failure(EXIT.badInput, 'Stdin is a directory.')
  if (isTaken) {
    const message =
      'Stdin cannot give both a key and other input. Take the key from a file, or from ' +
      'another pipe: --key-file <(COMMAND)'
    throw new Failure(EXIT.usage, message)
  }
  isTaken = true
  if (what !== undefined && isatty(0)) note(`Type the ${what}, and end it with Ctrl-D.`)
  return process.stdin
}

/** Reads stdin to its end, as the text of one value. A byte-order mark is dropped. */
export async function readStdin(): Promise<string> {
  const chunks: Buffer[] = []
  let length = 0
  for await (const chunk of takeStdin('value') as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    if ((length += chunk.length) <= constants.MAX_STRING_LENGTH) continue
    throw new Failure(EXIT.badInput, 'The value on stdin is too large. The limit is 256 MiB.')
  }
  const bytes = Buffer.concat(chunks)
  checkTextFits(bytes)
  const text = decodeText(bytes)
  if (text !== undefined) return text
  const message = 'The value on stdin is not UTF-8 or UTF-16. Give bytes as JSON, in a Buffer tag.'
  throw new Failure(EXIT.badInput, message)
}

/**
 * Use this for a descriptor that may be a pipe or a socket. A plain `fstatSync` leaves its result
 * in a buffer that Node's `realpathSync` consults by mistake: if it shows a pipe, links are no
 * longer followed, and a package that pnpm has linked cannot find its dependencies when it is
 * imported later. Results in bigints go to another buffer.
 */
export function statDescriptor(fd: number): BigIntStats {
  return fstatSync(fd, { bigint: true })
}
