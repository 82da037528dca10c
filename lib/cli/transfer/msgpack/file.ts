// Writes and reads the files of `--format msgpack`. A file is a sequence of MessagePack maps:
//
//   { key, value, crc32 }   a record. `crc32` is a bin of four bytes, which end the record and hold
//                           the CRC-32 of all its earlier bytes, big-endian.
//   { collection, definition | record | job, crc32 }
//                           a record too, for a part of a collection or a queue.
//   { records }             the end mark, with the number of records before it.
//
// MessagePack itself shows neither a changed byte nor a cut between two items, which is why there
// are checksums and an end mark. Exports may be joined, and another program may write plain
// `{ key, value }` records with no end mark. The invariant for a reader is that once it has seen a
// checksum, every record up to the next end mark has one, and that end mark must come.
import { isUtf8 } from 'node:buffer'
import { crc32 } from 'node:zlib'
import { MiB } from '../../../base/limits.js'
import { isRecord } from '../../../base/plain-objects.js'
import { InvalidInput } from '../../json/errors.js'
import { checkFree, isSmallForHeap } from '../../json/heap.js'
import { count } from '../../output.js'
import {
  BadRecord,
  exportedPartOf,
  MAX_RECORD_BYTES,
  recordTooLarge,
  WHOLE_STORE,
  type ExportItem,
  type InputRecord,
  type Item,
} from '../records.js'
import { scanItem, type ScannedItem } from './scan.js'
import { fitsStr, packValue, unpackValue } from './values.js'

const CHECKSUM_BYTES = 4
const NO_CHECKSUM = Buffer.alloc(CHECKSUM_BYTES)
/** What stands just before a checksum: the str "crc32", and the header of a bin of four bytes. */
const CHECKSUM_LABEL = Buffer.from('\xa5crc32\xc4\x04', 'latin1')
/** The first bytes of the maps with one entry and with three. */
const END_MARK = 0x81
const CHECKED_RECORD = 0x83
/** The first byte of a record in msgpackr's own extension, which its `Packr` uses by default. */
const FIXEXT_1 = 0xd4
const OPEN_BRACE = 0x7b
const OPEN_BRACKET = 0x5b

const EXPECTED_RECORD = 'Expected a MessagePack map with "key" and "value", and nothing else.'

/** Encodes one record, and leaves its value unusable. The result is never one that is too long to import. */
export function packRecord(key: Buffer, value: unknown): Buffer {
  const text = isUtf8(key) ? key.toString() : undefined
  return packChecked({ key: text !== undefined && fitsStr(text) ? text : key, value }, [key, value])
}

/** Like `packRecord`, for any item of an export. */
export function packItem(item: ExportItem): Buffer {
  return 'collection' in item ? packChecked(item, item) : packRecord(...item)
}

function packChecked(fields: object, item: ExportItem): Buffer {
  const bytes = packValue({ ...fields, crc32: NO_CHECKSUM })
  if (bytes.length > MAX_RECORD_BYTES) throw recordTooLarge(item, 'MessagePack', 'record')
  bytes.writeUInt32BE(checksumOf(bytes), bytes.length - CHECKSUM_BYTES)
  return bytes
}

/** Encodes the end mark of an export with this many records. */
export function packEndMark(records: number): Buffer {
  return packValue({ records })
}

function checksumOf(record: Buffer): number {
  return crc32(record.subarray(0, -CHECKSUM_BYTES))
}

/**
 * Cuts a stream into records. Each group must be read to its end before the next is asked for. With
 * a `collection`, all must be records of a collection, and go into that one.
 */
export async function* msgpackRecords(
  chunks: AsyncIterable<Buffer>,
  collection?: string,
): AsyncGenerator<Iterable<InputRecord>> {
  const splitter = new RecordSplitter(collection)
  for await (const chunk of chunks) yield splitter.split(chunk)
  yield splitter.finish()
}

class RecordSplitter {
  /** The bytes that are not yet part of a whole item. */
  #pending: Buffer[] = []
  #pendingBytes = 0
  /** Where the pending bytes begin in the input. */
  #offset = 0
  /**
   * An unfinished item is scanned again from its start, so it must first double in size. That keeps
   * the time for a large record linear.
   */
  #nextScanAt = 0
  #records = 0
  /** The records with a checksum since the last end mark. */
  #checkedRecords = 0
  readonly #collection: string | undefined

  constructor(collection: string | undefined) {
    this.#collection = collection
  }

  *split(chunk: Buffer): Generator<InputRecord> {
    this.#pending.push(chunk)
    this.#pendingBytes += chunk.length
    if (this.#pendingBytes >= this.#nextScanAt) yield* this.#takeRecords()
  }

  *finish(): Generator<InputRecord> {
    yield* this.#takeRecords()
    if (this.#pendingBytes > 0) {
      const end = this.#offset + this.#pendingBytes
      throw this.#fault(
        `The input ends at offset ${end}, within this record. It is cut short or damaged.`,
      )
    }
    if (this.#offset === 0) throw new BadRecord('offset 0', 'The input is empty.')
    if (this.#checkedRecords > 0) {
      throw this.#fault('The input ends without the end mark of its export, so it is cut short.')
    }
  }

  *#takeRecords(): Generator<InputRecord> {
    const bytes = this.#pending.length === 1 ? this.#pending[0] : Buffer.concat(this.#pending)
    let start = 0
    for (let item; (item = this.#scan(bytes, start)) !== undefined; start = item.end) {
      const record = this.#accept(bytes.subarray(start, item.end), item)
      this.#offset += item.end - start
      if (record !== undefined) yield record
    }
    this.#pendingBytes = bytes.length - start
    this.#pending = this.#pendingBytes === 0 ? [] : [bytes.subarray(start)]
    this.#nextScanAt = Math.min(2 * this.#pendingBytes, MAX_RECORD_BYTES + 1)
  }

  /** Returns the item at `start`, or `undefined` if more input must come first. */
  #scan(bytes: Buffer, start: number): ScannedItem | undefined {
    if (start === bytes.length) return undefined
    if (!isMapStart(bytes[start])) {
      throw this.#fault(EXPECTED_RECORD + (this.#offset === 0 ? adviceFor(bytes[start]) : ''))
    }
    let item: ScannedItem | undefined
    try {
      item = scanItem(bytes, start)
    } catch (error) {
      if (!(error instanceof InvalidInput)) throw error
      throw this.#fault(error.message, (error.offset ?? start) - start)
    }
    if ((item?.end ?? bytes.length) - start <= MAX_RECORD_BYTES) return item
    throw this.#fault(`The record does not end within the limit of ${MAX_RECORD_BYTES / MiB} MiB.`)
  }

  /** Verifies a checksum or an end mark. Returns the item as a record, unless it is an end mark. */
  #accept(bytes: Buffer, item: ScannedItem): InputRecord | undefined {
    const record = new MsgpackRecord(bytes, item, this.#offset, this.#records + 1, this.#collection)
    if (bytes[0] === END_MARK) {
      this.#checkEndMark(record.unpack())
      return undefined
    }
    if (hasChecksum(bytes)) {
      if (checksumOf(bytes) !== bytes.readUInt32BE(bytes.length - CHECKSUM_BYTES)) {
        throw this.#fault('The record is damaged: its checksum is wrong.')
      }
      this.#checkedRecords++
    } else if (this.#checkedRecords > 0) {
      throw this.#fault('The record is damaged: it has no checksum, unlike those before it.')
    }
    this.#records++
    return record
  }

  #checkEndMark(mark: unknown): void {
    if (!isRecord(mark) || typeof mark.records !== 'number') throw this.#fault(EXPECTED_RECORD)
    if (mark.records !== this.#checkedRecords) {
      throw this.#fault(
        `The export is damaged: its end mark counts ${count(mark.records, 'record')}, but it has ` +
          `${count(this.#checkedRecords, 'record')} with a checksum.`,
      )
    }
    this.#checkedRecords = 0
  }

  /** An error about the next item, or about the part of it that begins `within` bytes in. */
  #fault(problem: string, within = 0): BadRecord {
    return new BadRecord(placeOf(this.#offset + within, this.#records + 1), problem)
  }
}

class MsgpackRecord implements InputRecord {
  readonly #bytes: Buffer
  readonly #item: ScannedItem
  readonly #offset: number
  readonly #ordinal: number
  readonly #collection: string | undefined

  constructor(
    bytes: Buffer,
    item: ScannedItem,
    offset: number,
    ordinal: number,
    collection: string | undefined,
  ) {
    this.#collection = collection
    this.#bytes = bytes
    this.#item = item
    this.#offset = offset
    this.#ordinal = ordinal
  }

  get size(): number {
    return this.#bytes.length
  }

  read(): Item {
    const item = this.#readItem()
    if (this.#collection === undefined) return item
    if ('record' in item) return { collection: this.#collection, record: item.record }
    throw new BadRecord(this.place(), WHOLE_STORE)
  }

  #readItem(): Item {
    const record = this.unpack()
    if (!isRecord(record)) throw new BadRecord(this.place(), EXPECTED_RECORD)
    const fields = hasChecksum(this.#bytes) ? 3 : 2
    if ('collection' in record) {
      if (fields === 3) delete record.crc32
      const part = exportedPartOf(record)
      if (part !== undefined) return part
      throw new BadRecord(this.place(), EXPECTED_RECORD)
    }
    const isValid = 'key' in record && 'value' in record && Object.keys(record).length === fields
    if (!isValid) throw new BadRecord(this.place(), EXPECTED_RECORD)
    const { key, value } = record
    if (typeof key === 'string' || Buffer.isBuffer(key)) return [key, value]
    throw new BadRecord(this.place(), 'The key must be a str or a bin.')
  }

  unpack(): unknown {
    const { members, heapBytes } = this.#item
    try {
      if (!isSmallForHeap(heapBytes)) checkFree(heapBytes)
      return unpackValue(this.#bytes, members)
    } catch (error) {
      throw error instanceof InvalidInput ? new BadRecord(this.place(), error.message) : error
    }
  }

  place(): string {
    return placeOf(this.#offset, this.#ordinal)
  }

  end(): string {
    return `record ${this.#ordinal}`
  }
}

function placeOf(offset: number, ordinal: number): string {
  return `offset ${offset} (record ${ordinal})`
}

function isMapStart(byte: number): boolean {
  return (byte & 0xf0) === 0x80 || byte === 0xde || byte === 0xdf
}

/** Advice for an input whose first byte shows a common mistake, with a space before it. */
function adviceFor(first: number): string {
  if (first === OPEN_BRACE || first === OPEN_BRACKET) {
    return ' The input looks like JSON. If it is, leave out --format msgpack.'
  }
  if ((first & 0xf0) === 0x90 || first === 0xdc || first === 0xdd) {
    return ' The input is an array. Write its maps one after another, with no array around them.'
  }
  if (first === FIXEXT_1)
    return ' If msgpackr wrote the input, give it the option useRecords: false.'
  return ''
}

function hasChecksum(record: Buffer): boolean {
  const end = record.length - CHECKSUM_BYTES
  const start = end - CHECKSUM_LABEL.length
  return (
    record[0] === CHECKED_RECORD && start > 0 && CHECKSUM_LABEL.compare(record, start, end) === 0
  )
}
