import { constants } from 'node:buffer'
import { isatty } from 'node:tty'
import { EXIT, Failure } from './failure.js'
import { checkTextFits } from './json/heap.js'
import { note } from './output.js'
import { statDescriptor } from './stat-descriptor.js'

/** Node would give a directory as an empty stream. */
export function checkStdin(): void {
  if (statDescriptor(0).isDirectory()) throw new Failure(EXIT.badInput, 'Stdin is a directory.')
}

/** All of it, as the text of one value. */
export async function readStdin(): Promise<string> {
  checkStdin()
  if (isatty(0)) note('Type the value, and end it with Ctrl-D.')
  const chunks: Buffer[] = []
  let length = 0
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    if ((length += chunk.length) <= constants.MAX_STRING_LENGTH) continue
    throw new Failure(EXIT.badInput, 'The value on stdin is too large. The limit is 256 MiB.')
  }
  const bytes = Buffer.concat(chunks)
  checkTextFits(bytes)
  const text = decode(bytes)
  if (text !== undefined) return text
  const message = 'The value on stdin is not UTF-8 or UTF-16. Give bytes as JSON, in a Buffer tag.'
  throw new Failure(EXIT.badInput, message)
}

/** A byte-order mark tells UTF-16, and is no part of the text. */
function decode(bytes: Buffer): string | undefined {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch {
    return undefined
  }
}
