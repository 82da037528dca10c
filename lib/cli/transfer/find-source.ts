import { readdir, stat } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { messageOf, quote, codeOf } from '../../errors.js'
import { isStoreFile } from '../../engine/index.js'
import { EXIT, Failure } from '../failure.js'
import { checkStdin } from '../stdin.js'
import { isLevelFile } from './level/check-files.js'
import { levelSource, type LevelOptions } from './level/level-source.js'
import { areNested } from './paths.js'
import type { Source } from './records.js'
import { openStream } from './text/open-stream.js'
import { textRecords, type TextOptions } from './text/text-records.js'

export type SourceFlags = TextOptions & LevelOptions

/**
 * Tells by itself what `file` is: `-`, a file of text, or a LevelDB directory. Nothing is opened
 * until records are asked for. `targets` are the store's directory and its mirror's, if any.
 */
export async function findSource(
  file: string,
  targets: readonly string[],
  flags: SourceFlags,
): Promise<Source> {
  if (file === '-') {
    checkStdin()
    return textSource('Stdin', () => Promise.resolve(process.stdin), 0, flags)
  }
  const name = quote(file)
  const refuse = (cause: unknown): never => {
    throw unreadable(name, cause)
  }
  const stats = await stat(file).catch(refuse)
  if (!stats.isDirectory()) return textSource(name, () => openStream(file), stats.size, flags)

  const names = await readdir(file).catch(refuse)
  if (!names.some(isLevelFile)) {
    const problem = names.some(isStoreFile)
      ? 'is a pactdb store. The store to import into comes first. To copy from one store to ' +
        'another, use: pactdb export FROM | pactdb import TO -'
      : 'is a directory, and holds no LevelDB database. Name a file of JSON.'
    throw new Failure(EXIT.badInput, `${name} ${problem}`)
  }
  if (flags.key !== undefined || flags.format !== undefined) {
    const flag = flags.key === undefined ? '--format' : '--key'
    const message = `${flag} is for JSON documents, and ${name} is a LevelDB database.`
    throw new Failure(EXIT.usage, message)
  }
  for (const target of targets) {
    if (!(await areNested(target, file))) continue
    const message = `The store needs a directory of its own, apart from ${name}.`
    throw new Failure(EXIT.usage, message)
  }
  return levelSource(file, targets[0], flags)
}

function textSource(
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
  let stream: Readable | undefined
  let done = 0
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      // Only now, since a stream that fails before it is read has nobody to tell.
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
    records: () => textRecords(chunks(), flags),
    ...(size > 0 && { share: () => done / size }),
    close: () => Promise.resolve(void stream?.destroy()),
  }
}

function unreadable(name: string, cause: unknown): Failure {
  return ['ENOENT', 'ENOTDIR'].includes(codeOf(cause))
    ? new Failure(EXIT.badInput, `${name} does not exist. Check the path.`, { cause })
    : new Failure(EXIT.io, `${name} could not be read: ${messageOf(cause)}.`, { cause })
}
