// Cuts a stream of JSON into records, so that an input of any size needs memory for only one. The
// splitter looks at each byte once, and only finds where a record ends. Whether the record is valid
// JSON is for the parser to say.
//
// Between records, `State` says what may come next, and `TRANSITIONS` gives the state after each
// byte that is allowed there. Within a record, the splitter follows strings and nesting to the
// record's end. In JSON Lines it only looks for the end of the line. A record may span any number
// of chunks.
import { MiB } from '../../../base/limits.js'
import { quote } from '../../../errors.js'
import { Char, isLineEnd, isSpace } from '../../json/syntax.js'
import { BadRecord, MAX_RECORD_BYTES } from '../records.js'
import { USE_OBJECT_FORMAT } from './format-advice.js'

/** The text of one record. */
export interface RecordText {
  readonly bytes: Buffer
  readonly line: number
  readonly lastLine: number
  /** The record's number in an array or an object, where one line may hold every record. */
  readonly ordinal: number | undefined
  /**
   * Some of the text after the first record, from which to give advice. Later records have none.
   */
  readonly following: Buffer | undefined
}

/** The sentence that tells a user which layouts of JSON are read. */
export const EXPECTED_FORMS =
  'Expected JSON Lines, with one whole object on each line, or a JSON array of objects.'

/** The states between records, each with the message for a byte that is not allowed in it. */
const EXPECTED = {
  start: EXPECTED_FORMS,
  line: 'Expected a JSON object.',
  firstElement: 'Expected an array of JSON objects.',
  element: 'Expected a JSON object after the comma.',
  separator: 'Expected "," or "]" after a record.',
  end: 'Expected nothing after the array.',
  objectStart: 'With --format object, expected one JSON object.',
  firstMember: 'Expected a name in double quotes.',
  member: 'Expected a name in double quotes after the comma.',
  memberSeparator: 'Expected "," or "}" after a member.',
  objectEnd: 'Expected nothing after the object.',
}
type State = keyof typeof EXPECTED

/**
 * The next state for each allowed byte. A second array or object may follow the first, as in files
 * that were joined.
 */
const TRANSITIONS: Record<State, Partial<Record<number, State>>> = {
  start: { [Char.openBrace]: 'line', [Char.openBracket]: 'firstElement' },
  line: { [Char.openBrace]: 'line' },
  firstElement: { [Char.openBrace]: 'separator', [Char.closeBracket]: 'end' },
  element: { [Char.openBrace]: 'separator' },
  separator: { [Char.comma]: 'element', [Char.closeBracket]: 'end' },
  end: { [Char.openBracket]: 'firstElement' },
  objectStart: { [Char.openBrace]: 'firstMember' },
  firstMember: { [Char.quote]: 'memberSeparator', [Char.closeBrace]: 'objectEnd' },
  member: { [Char.quote]: 'memberSeparator' },
  memberSeparator: { [Char.comma]: 'member', [Char.closeBrace]: 'objectEnd' },
  objectEnd: { [Char.openBrace]: 'firstMember' },
}

const FINAL_STATES: readonly State[] = ['start', 'line', 'end', 'objectEnd']
const STATES_AFTER_RECORD: readonly State[] = ['element', 'separator', 'member', 'memberSeparator']

const BYTE_ORDER_MARK = Buffer.from('\ufeff')

/** Names a record by its line, and in an array or an object by its number too. */
export function placeOf(line: number, ordinal: number | undefined): string {
  return ordinal === undefined ? `line ${line}` : `line ${line} (record ${ordinal})`
}

/** Cuts JSON Lines or a JSON array into objects, or one object into its members. */
export class Splitter {
  readonly #splitsMembers: boolean
  /** The line that the next byte is on. */
  #line = 1
  #state: State
  /** How many records have begun. */
  #count = 0
  /** The last byte of the chunk before, which may be the first half of a CRLF. */
  #lastByte: number = Char.none

  /** The bytes of the current record so far. The list is empty between records. */
  #parts: Buffer[] = []
  #size = 0
  #firstLine = 1
  #depth = 0
  #inString = false
  #isEscaped = false

  constructor(records: 'objects' | 'members') {
    this.#splitsMembers = records === 'members'
    this.#state = this.#splitsMembers ? 'objectStart' : 'start'
  }

  /** Yields the records that end in `chunk`, which must hold whole characters of UTF-8. */
  *split(chunk: Buffer): Generator<RecordText> {
    for (let at = 0; at < chunk.length;) {
      const start = this.#parts.length === 0 ? this.#findStart(chunk, at) : at
      if (start === undefined) break
      const end = this.#state === 'line' ? findLineEnd(chunk, start) : this.#findEnd(chunk, start)
      at = end ?? chunk.length
      this.#keep(chunk.subarray(start, at))
      if (end !== undefined) yield this.#take(this.#count === 1 ? chunk.subarray(at) : undefined)
    }
    this.#lastByte = chunk.at(-1) ?? this.#lastByte
  }

  *finish(): Generator<RecordText> {
    // A member that is cut short may still be valid JSON, as 12 is of 123.
    if (this.#parts.length > 0 && !this.#splitsMembers) yield this.#take()
    if (FINAL_STATES.includes(this.#state)) return
    if (this.#state === 'objectStart') {
      throw new BadRecord(this.place(), `The input is empty. ${EXPECTED.objectStart}`)
    }
    const closing = this.#splitsMembers ? '"}" of its object' : '"]" of its array'
    throw new BadRecord(this.place(), `The input ends before the ${closing}.`)
  }

  /** Says where the next byte is. Within an array or an object, the line alone may say little. */
  place(): string {
    const whole = this.#count - Math.min(this.#parts.length, 1)
    const isAfterRecord = STATES_AFTER_RECORD.includes(this.#state) && whole > 0
    return `line ${this.#line}${isAfterRecord ? ` (after record ${whole})` : ''}`
  }

  /**
   * Skips white space, punctuation and byte-order marks. Returns where the next record begins, if
   * that is in this chunk.
   */
  #findStart(chunk: Buffer, from: number): number | undefined {
    for (let at = from; at < chunk.length; at++) {
      const byte = chunk[at]
      if (isSpace(byte)) {
        this.#countLine(chunk, at)
        continue
      }
      const next = TRANSITIONS[this.#state][byte]
      if (next === undefined) {
        if (!BYTE_ORDER_MARK.equals(chunk.subarray(at, at + 3))) throw this.#unexpected(chunk, at)
        at += BYTE_ORDER_MARK.length - 1
        continue
      }
      this.#state = next
      if (byte !== (this.#splitsMembers ? Char.quote : Char.openBrace)) continue
      this.#firstLine = this.#line
      this.#count++
      return at
    }
    return undefined
  }

  /**
   * Returns where the record ends, if that is in this chunk. An element of an array ends with its
   * closing brace, and a member before the next comma or brace.
   */
  #findEnd(chunk: Buffer, from: number): number | undefined {
    for (let at = from; at < chunk.length; at++) {
      const byte = chunk[at]
      if (isLineEnd(byte)) {
        this.#countLine(chunk, at)
        // A string cannot span lines, so its closing quote is missing. The record ends here, or
        // every later string would be read as structure, and the structure as strings.
        if (this.#inString) return at + 1
      } else if (this.#isEscaped) this.#isEscaped = false
      else if (byte === Char.quote) this.#inString = !this.#inString
      else if (this.#inString) this.#isEscaped = byte === Char.backslash
      else if (this.#splitsMembers) {
        if (this.#endsMember(byte)) return at
      } else if (byte === Char.openBrace) this.#depth++
      else if (byte === Char.closeBrace && --this.#depth === 0) return at + 1
    }
    return undefined
  }

  /**
   * Follows the nesting, given each byte of a member outside its strings. Returns true at the byte
   * after the member.
   */
  #endsMember(byte: number): boolean {
    const closes = byte === Char.closeBrace || byte === Char.closeBracket
    if (this.#depth === 0 && (closes || byte === Char.comma)) return true
    if (closes) this.#depth--
    else if (byte === Char.openBrace || byte === Char.openBracket) this.#depth++
    return false
  }

  #countLine(chunk: Buffer, at: number): void {
    const before = at === 0 ? this.#lastByte : chunk[at - 1]
    const endsCrlf = chunk[at] === Char.lineFeed && before === Char.carriageReturn
    if (isLineEnd(chunk[at]) && !endsCrlf) this.#line++
  }

  #keep(part: Buffer): void {
    this.#parts.push(part)
    this.#size += part.length
    if (this.#size <= MAX_RECORD_BYTES) return
    throw new BadRecord(
      placeOf(this.#firstLine, this.#ordinal()),
      `The record does not end within the limit of ${MAX_RECORD_BYTES / MiB} MiB.` +
        (this.#splitsMembers ? '' : ` ${EXPECTED_FORMS} ${USE_OBJECT_FORMAT}`),
    )
  }

  #take(following?: Buffer): RecordText {
    const bytes = this.#parts.length === 1 ? this.#parts[0] : Buffer.concat(this.#parts)
    this.#parts = []
    this.#size = 0
    return {
      bytes,
      line: this.#firstLine,
      lastLine: this.#line,
      ordinal: this.#ordinal(),
      following,
    }
  }

  #ordinal(): number | undefined {
    return this.#state === 'line' ? undefined : this.#count
  }

  #unexpected(chunk: Buffer, at: number): BadRecord {
    const found = quote(chunk.toString('utf8', at, findLineEnd(chunk, at)), 40)
    return new BadRecord(this.place(), `Found ${found}. ${EXPECTED[this.#state]}`)
  }
}

function findLineEnd(chunk: Buffer, from: number): number | undefined {
  for (let at = from; at < chunk.length; at++) if (isLineEnd(chunk[at])) return at
  return undefined
}
