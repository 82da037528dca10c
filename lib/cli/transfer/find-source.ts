// Tells what kind of input `import` was given, checks the flags against it, and opens it.
import { createReadStream, open } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { isatty, ReadStream } from 'node:tty'
import { promisify } from 'node:util'
import { KiB } from '../../base/limits.js'
import { isStoreFile } from '../../engine/index.js'
import { codeOf, messageOf, quote } from '../../errors.js'
import type { CommonFlags } from '../arguments.js'
import { areNested } from '../engine.js'
import { EXIT, Failure } from '../failure.js'
import { warn } from '../output.js'
import { isStdin, statDescriptor, takeStdin } from '../stdin.js'
import type { CsvOptions } from './csv/csv-records.js'
import { csvOptions } from './csv/flags.js'
import { isLevelFile } from './level/check-files.js'
import { levelSource, type LevelOptions } from './level/level-source.js'
import type { Source } from './records.js'
import { textRecords, type TextOptions } from './text/text-records.js'

const CHUNK_BYTES = 256 * KiB
/** Matches the name of a file that is taken for CSV. */
export const CSV_NAME = /\.[ct]sv$/i

/** The flags of `import` that say how its input is read. */
export interface SourceFlags
  extends CommonFlags, Omit<TextOptions, 'format'>, LevelOptions, CsvOptions {
  readonly format?: TextOptions['format'] | 'msgpack' | 'csv' | undefined
}

/**
 * Returns the source for `file`, which is `-`, a file or a LevelDB directory. Nothing is opened
 * until records are asked for. `targets` are the store's directory and its mirror's, if any.
 */
export async function findSource(
  file: string,
  targets: readonly string[],
  given: SourceFlags,
): Promise<Source> {
  const isNamedCsv = given.collection !== undefined && CSV_NAME.test(file)
  const flags = { ...given, format: given.format ?? (isNamedCsv ? 'csv' : undefined) }
  checkCollectionFlags(flags)
  if (file === '-') {
    const stdin = takeStdin()
    return streamSource('Stdin', () => Promise.resolve(stdin), 0, flags)
  }
  // The path is opened like any other, but a key file may have used stdin up.
  if (isStdin(file)) takeStdin()
  const name = quote(file)
  const refuse = (cause: unknown): never => {
    throw unreadable(name, cause)
  }
  const stats = await stat(file).catch(refuse)
  if (!stats.isDirectory()) return streamSource(name, () => openStream(file), stats.size, flags)

  const names = await readdir(file).catch(refuse)
  if (!names.some(isLevelFile)) {
    const problem = names.some(isStoreFile)
      ? 'is a pactdb store. The store to import into comes first. To copy from one store to ' +
        'another, use: pactdb export FROM | pactdb import TO -'
      : 'is a directory, and holds no LevelDB database. Name a file of JSON.'
    throw new Failure(EXIT.badInput, `${name} ${problem}`)
  }
  const flag = (['key', 'format', 'collection'] as const).find((it) => flags[it] !== undefined)
  if (flag !== undefined) {
    const message = `--${flag} is for ${flags.format === 'msgpack' ? 'a file' : 'JSON documents'}, and ${name} is a LevelDB database.`
    throw new Failure(EXIT.usage, message)
  }
  for (const target of targets) {
    if (!(await areNested(target, file))) continue
    const message = `The store needs a directory of its own, apart from ${name}.`
    throw new Failure(EXIT.usage, message)
  }
  if (flags.encryption !== undefined) {
    warn(
      'LevelDB is read from a temporary copy of its files, which is not encrypted. The copy is ' +
        'removed when the command ends.',
    )
  }
  return levelSource(file, targets[0], flags)
}

function checkCollectionFlags(flags: SourceFlags): void {
  const { collection, format } = flags
  if (format === 'csv' && collection === undefined) {
    throw new Failure(EXIT.usage, 'CSV goes into a collection. Name one with --collection.')
  }
  if (format === 'object' && collection !== undefined) {
    const message = 'A record holds its own key, so --format object is not for --collection.'
    throw new Failure(EXIT.usage, message)
  }
  const forCsv = csvOptions().find((option) => option.attributeName() in flags)
  if (forCsv === undefined || format === 'csv') return
  const message = `--${forCsv.name()} is only for CSV. Pass --collection and --format csv.`
  throw new Failure(EXIT.usage, message)
}

/** A source that reads a file or stdin from start to end. `size` is 0 if it is unknown. */
function streamSource(
  name: string,
  open: () => Promise<Readable>,
  size: number,
  flags: SourceFlags,
): Source {
  if (flags.valueEncoding !== undefined || flags.allowDamage) {
    const message = '--value-encoding and --allow-damage are only for a LevelDB directory.'
    throw new Failure(EXIT.usage, message)
  }
  if (flags.format === 'object' && flags.key !== undefined) {
    const message = "With --format object, each member's name is its key. Leave --key out."
    throw new Failure(EXIT.usage, message)
  }
  const isDocuments = flags.key !== undefined && flags.collection === undefined
  if (flags.format === 'msgpack' && (isDocuments || flags.bigIntegers !== undefined)) {
    throw new Failure(EXIT.usage, '--key and --big-integers are only for JSON.')
  }
  let stream: Readable | undefined
  let done = 0
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      // The stream is opened this late because an error that came before the first read would have
      // no listener.
      stream = await open()
      for await (const chunk of stream as AsyncIterable<Buffer>) {
        done += chunk.length
        yield chunk
      }
    } catch (cause) {
      throw unreadable(name, cause)
    }
  }
  return {
    async *records() {
      const { format, collection } = flags
      if (format === 'msgpack') {
        const { msgpackRecords } = await import('./msgpack/file.js')
        yield* msgpackRecords(chunks(), collection)
      } else if (format !== 'csv') {
        yield* textRecords(chunks(), { ...flags, format })
      } else if (collection !== undefined) {
        const { csvRecords } = await import('./csv/csv-records.js')
        yield* csvRecords(chunks(), collection, flags)
      }
    },
    ...(size > 0 && { share: () => done / size }),
    close: () => Promise.resolve(void stream?.destroy()),
  }
}

function unreadable(name: string, cause: unknown): Failure {
  return ['ENOENT', 'ENOTDIR'].includes(codeOf(cause))
    ? new Failure(EXIT.badInput, `${name} does not exist. Check the path.`, { cause })
    : new Failure(EXIT.io, `${name} could not be read: ${messageOf(cause)}.`, { cause })
}

/**
 * Opens a path with the kind of stream that suits it. A file stream's read of a pipe or a terminal
 * cannot be cancelled, and would keep the process from exiting.
 */
async function openStream(path: string): Promise<Readable> {
  const fd = await promisify(open)(path, 'r')
  if (isatty(fd)) return new ReadStream(fd)
  if (statDescriptor(fd).isFIFO()) return new Socket({ fd, readable: true, writable: false })
  return createReadStream(path, { fd, highWaterMark: CHUNK_BYTES })
}
