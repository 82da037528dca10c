// Reads the encryption keys that `--key-file` and `--new-key-file` name.
//
// No message may show a key. So none quotes what a file holds, and none quotes the name of a file
// that could not be read, since the user may have given the key in the place of that name.
import { createReadStream } from 'node:fs'
import { getSystemErrorMap } from 'node:util'
import { Option, type Command } from 'commander'
import type { EncryptionOptions } from '../api/options.js'
import { KiB, MAX_PREVIOUS_KEYS } from '../base/limits.js'
import { codeOf, quote } from '../errors.js'
import { decodeText } from './decode-text.js'
import { EXIT, Failure } from './failure.js'
import { count } from './output.js'
import { isStdin, takeStdin } from './stdin.js'

const KEY_BYTES = 32
const MAX_FILE_BYTES = KiB

const HEX = /^(?:0x)?([0-9a-f]+)$/i
const BASE64 = /^([\w+/-]+)=*$/
/** Matches what may be a whole key within a text: its hex or base64, or its bytes as an argument. */
const KEY_WITHIN = /[0-9a-f]{64}|[\w+/-]{43}=|\ufffd/i

const FORMS =
  `A key file holds ${KEY_BYTES} random bytes, raw or in hex or base64. ` +
  'To make a new key: openssl rand -hex 32 > store.key'

/** An option that names key files, and may be repeated. */
export function keyFileOption(flag: '--key-file' | '--new-key-file', description: string): Option {
  const collect = (path: string, earlier: string[] = []): string[] => [...earlier, path]
  return new Option(`${flag} <file>`, description).argParser(collect)
}

/** Reads a command's key files, and sets its flags `encryption` and `newEncryption` from them. */
export async function readKeyFiles(command: Command): Promise<void> {
  const { keyFile = [], newKeyFile = [] } = command.opts<Partial<Record<string, string[]>>>()
  if (newKeyFile.length > 1) {
    throw new Failure(EXIT.usage, 'A copy has one key. Give --new-key-file only once.')
  }
  if (keyFile.length > 1 + MAX_PREVIOUS_KEYS) {
    throw new Failure(EXIT.usage, `Give --key-file at most ${1 + MAX_PREVIOUS_KEYS} times.`)
  }
  command.setOptionValue('encryption', await readKeys('--key-file', keyFile))
  command.setOptionValue('newEncryption', await readKeys('--new-key-file', newKeyFile))
}

/** True if a user's text may hold an encryption key, and so must not be printed. */
export function mayHoldKey(text: string): boolean {
  return KEY_WITHIN.test(text)
}

async function readKeys(flag: string, paths: string[]): Promise<EncryptionOptions | undefined> {
  const keys: Buffer[] = []
  for (const path of paths) {
    const bytes = await readStart(path).catch((error: unknown) => {
      throw unreadable(paths.length > 1 ? `${flag} number ${keys.length + 1}` : flag, error)
    })
    const key = parseKeyFile(bytes)
    if (typeof key === 'string') {
      const file = isStdin(path) ? 'on stdin' : quote(path)
      throw new Failure(EXIT.badInput, `The key file ${file} ${key}. ${FORMS}`)
    }
    keys.push(key)
  }
  return keys.length === 0 ? undefined : { key: keys[0], previous: keys.slice(1) }
}

/** Reads a file to its end, or until it has proved too long. */
async function readStart(path: string): Promise<Buffer> {
  const stream = isStdin(path) ? takeStdin('key') : createReadStream(path, { end: MAX_FILE_BYTES })
  let bytes = Buffer.alloc(0)
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    bytes = Buffer.concat([bytes, chunk])
    if (bytes.length > MAX_FILE_BYTES) break
  }
  return bytes
}

/** Returns the key, or else the words that say what is wrong with the file. */
function parseKeyFile(bytes: Buffer): Buffer | string {
  if (bytes.length === KEY_BYTES) return bytes
  if (bytes.length > MAX_FILE_BYTES) return `is longer than ${count(MAX_FILE_BYTES, 'byte')}`
  // White space is dropped within the text too, because `xxd -p` wraps a key after 60 digits.
  const text = decodeText(bytes)?.replace(/\s/g, '')
  if (text === '') return 'is empty'

  const digits = text?.match(HEX)?.[1]
  if (digits?.length === 2 * KEY_BYTES) return Buffer.from(digits, 'hex')
  if (digits !== undefined) return `has ${count(digits.length, 'hex digit')}, not ${2 * KEY_BYTES}`

  const letters = text?.match(BASE64)?.[1].replaceAll('+', '-').replaceAll('/', '_')
  const key = Buffer.from(letters ?? '', 'base64url')
  // Node's decoder drops what it cannot use, so only text that comes back the same is base64.
  if (key.toString('base64url') === letters) {
    return key.length === KEY_BYTES ? key : `is the base64 of ${count(key.length, 'byte')}`
  }
  return /^\r?\n$/.test(bytes.toString('latin1', KEY_BYTES))
    ? `has a line break after its ${KEY_BYTES} bytes, which a raw key must not have`
    : `has ${count(bytes.length, 'byte')}, and is neither hex nor base64`
}

/** Words the failure from its code alone, because the system's message quotes the path. */
function unreadable(flag: string, error: unknown): Failure {
  if (error instanceof Failure) return error
  const code = codeOf(error)
  if (['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'EISDIR'].includes(code)) {
    const found = code === 'EISDIR' ? 'a directory' : 'no file that exists'
    const advice = 'Give the path of a file that holds the key, and never the key itself.'
    return new Failure(EXIT.badInput, `${flag} names ${found}. ${advice}`)
  }
  const reason = [...getSystemErrorMap().values()].find(([name]) => name === code)?.[1] ?? code
  return new Failure(EXIT.io, `The file of ${flag} could not be read: ${reason}.`)
}
