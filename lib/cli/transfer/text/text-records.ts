// Reads records from JSON. The bytes are converted to UTF-8 and cut into records, and each record
// is parsed only when it is read. The flags say what a parsed object means: a `{ key, value }`
// record, a document with a key field, a line of NeDB, or a member of one large object.
import { types } from 'node:util'
import { quote } from '../../../errors.js'
import { InvalidText, toUtf8 } from '../../decode-text.js'
import { describeType, InvalidInput, TooLarge, UnfinishedJson } from '../../json/errors.js'
import { toText } from '../../json/heap.js'
import type { BigIntegers } from '../../json/numbers.js'
import { parseJson, type JsonObject } from '../../json/parse.js'
import { reviveTags, TAG } from '../../json/tagged.js'
import {
  badJson,
  BadRecord,
  exportedPartOf,
  type InputRecord,
  type Item,
  type KeyValue,
  WHOLE_STORE,
} from '../records.js'
import { documentKey, ID_FIELD } from './document-key.js'
import {
  collectionAdvice,
  collectionIn,
  collectionInText,
  USE_OBJECT_FORMAT,
} from './format-advice.js'
import { liveDocuments, refuseNedbMarks, reviveDates, type NedbLine } from './nedb.js'
import { EXPECTED_FORMS, placeOf, Splitter, type RecordText } from './splitter.js'

const USE_KEY = 'To store each object whole, name the field that is its key with --key FIELD.'

const OPEN_BRACE = Buffer.from('{')
const CLOSE_BRACE = Buffer.from('}')

/** The flags of `import` that say how JSON is read. */
export interface TextOptions {
  /**
   * The field of each document that is its key. Without one, the input is `{ key, value }` records.
   */
  readonly key?: string
  /** A layout that cannot be recognized from the input alone. */
  readonly format?: 'nedb' | 'object'
  readonly bigIntegers?: BigIntegers
  /** With this, each object is a record of that collection, which finds the key itself. */
  readonly collection?: string
}

/**
 * Yields the records in groups. Each group must be read to its end before the next is asked for.
 */
export function textRecords(
  chunks: AsyncIterable<Buffer>,
  options: TextOptions,
): AsyncGenerator<Iterable<InputRecord>> {
  if (options.format !== 'nedb') return splitRecords(chunks, options)
  return liveDocuments(splitRecords(chunks, { ...options, key: options.key ?? ID_FIELD }))
}

async function* splitRecords(
  chunks: AsyncIterable<Buffer>,
  options: TextOptions,
): AsyncGenerator<Iterable<TextRecord>> {
  function* toRecords(recordTexts: Iterable<RecordText>): Generator<TextRecord> {
    for (const recordText of recordTexts) yield new TextRecord(recordText, options)
  }
  const splitter = new Splitter(options.format === 'object' ? 'members' : 'objects')
  try {
    for await (const chunk of toUtf8(chunks)) yield toRecords(splitter.split(chunk))
  } catch (error) {
    if (error instanceof InvalidText) throw new BadRecord(splitter.place(), error.message)
    throw error
  }
  yield toRecords(splitter.finish())
}

class TextRecord implements NedbLine {
  readonly #recordText: RecordText
  readonly #options: TextOptions

  constructor(recordText: RecordText, options: TextOptions) {
    this.#recordText = recordText
    this.#options = options
  }

  get size(): number {
    return this.#recordText.bytes.length
  }

  read(): Item {
    const { key, format, collection } = this.#options
    return this.parse((object) => {
      if (collection !== undefined) return { collection, record: toRecord(object, format) }
      if (format === 'object') return memberToEntry(object)
      if (key === undefined) return recordToEntry(object)
      if (format === 'nedb') return [documentKey(object, key), reviveDates(object)]
      return documentToEntry(object, key)
    })
  }

  parse<T>(interpret: (object: JsonObject) => T): T {
    const { format, bigIntegers } = this.#options
    const { bytes } = this.#recordText
    let text = ''
    try {
      // A member gets braces around it. Any other record begins with one, so the result is always
      // an object.
      text = toText(format === 'object' ? Buffer.concat([OPEN_BRACE, bytes, CLOSE_BRACE]) : bytes)
      return interpret(parseJson(text, bigIntegers) as JsonObject)
    } catch (error) {
      throw error instanceof InvalidInput ? this.#locate(error, text) : error
    }
  }

  place(): string {
    return placeOf(this.#recordText.line, this.#recordText.ordinal)
  }

  end(): string {
    const { lastLine, ordinal } = this.#recordText
    return `line ${lastLine}${ordinal === undefined ? '' : `, record ${ordinal}`}`
  }

  /**
   * Adds the line of the fault to a parser's error, and advice if the input seems to have another
   * layout.
   */
  #locate(error: InvalidInput, text: string): BadRecord {
    const { line, ordinal, following = '' } = this.#recordText
    if (error instanceof UnfinishedJson && ordinal === undefined) {
      if (this.#options.format === 'nedb') {
        return new BadRecord(this.place(), `${error.message} If a crash cut this line, remove it.`)
      }
      const advice =
        `If an object spans lines, jq -c puts it on one. ${USE_OBJECT_FORMAT}` +
        collectionAdvice(collectionInText(following.toString()), this.#options.key)
      return new BadRecord(this.place(), `${error.message} ${EXPECTED_FORMS} ${advice}`)
    }
    if (error instanceof TooLarge && line === 1 && ordinal === undefined) {
      return new BadRecord(this.place(), `${error.message} ${USE_OBJECT_FORMAT}`)
    }
    return badJson(placeOf(line + countLineEnds(text, error.offset ?? 0), ordinal), error)
  }
}

/**
 * Counts the line ends before `end`. `split` would fail, since there may be more than an array can
 * hold.
 */
function countLineEnds(text: string, end: number): number {
  let count = 0
  for (let at = 0; at < end; at++) {
    if (text[at] === '\r' || (text[at] === '\n' && text[at - 1] !== '\r')) count++
  }
  return count
}

/** Reads a `{ key, value }` record or a part of a collection, as `export` writes them, with its tags. */
function recordToEntry(record: JsonObject): Item {
  const part = exportedPartOf(record)
  if (part !== undefined) return reviveTags(part) as typeof part
  const names = Object.keys(record)
  const other = names.find((name) => name !== 'key' && name !== 'value')
  if (other !== undefined) {
    refuseNedbMarks(record)
    throw new InvalidInput(
      `Expected only "key" and "value", but the object has ${quote(other)}. ${USE_KEY} ` +
        USE_OBJECT_FORMAT +
        collectionAdvice(collectionIn(record)),
    )
  }
  if (names.length < 2) {
    throw new InvalidInput(`The object has no "${'key' in record ? 'value' : 'key'}". ${USE_KEY}`)
  }
  const key = reviveTags(record.key)
  if (typeof key === 'string' || types.isUint8Array(key)) return [key, reviveTags(record.value)]
  throw new InvalidInput(
    `The key is ${describeType(key)}. It must be a string, or bytes as ` +
      `{"${TAG}":"Buffer","value":"BASE64"}.`,
  )
}

/** Reads a record for `--collection`. It may come from `export --collection`, so its tags count. */
function toRecord(object: JsonObject, format: TextOptions['format']): unknown {
  if (format === 'nedb') return reviveDates(object)
  refuseNedbMarks(object)
  const part = exportedPartOf(object)
  if (part !== undefined && 'definition' in part) throw new InvalidInput(WHOLE_STORE)
  return reviveTags(object)
}

/** Reads a document. Another program wrote it, so nothing in it is taken for a tag. */
function documentToEntry(document: JsonObject, field: string): KeyValue {
  refuseNedbMarks(document)
  return [documentKey(document, field), document]
}

/** Reads an object with exactly one member. Nothing in the member's value is taken for a tag. */
function memberToEntry(object: JsonObject): KeyValue {
  return Object.entries(object)[0]
}
