// Cuts CSV into rows of cells. csv-parse does the parsing. This module finds the separator, which
// csv-parse would guess even where it is unclear, and whether spaces pad it. It also counts the lines,
// because csv-parse takes a CRLF within quotes for two.
import { CsvError, Parser } from 'csv-parse'
import { MiB } from '../../../base/limits.js'
import { ignore } from '../../../base/promises.js'
import { quote } from '../../../errors.js'
import { InvalidText, toUtf8 } from '../../decode-text.js'
import { BadRecord } from '../records.js'

/** This is Excel's own limit. */
const MAX_COLUMNS = 16_384
const MAX_ROW_BYTES = 16 * MiB
/** The header must end within this much of the input, which is read before the first row is. */
const HEAD_BYTES = MiB

const LINE_BREAK = /\r\n|\r|\n/g
/** Excel's way to name the separator. It may have been saved again, in quotes or as a row. */
const SEPARATOR_LINE = /^"?sep=([^"\r\n])"?[,;\t]*(?:\r\n|\r|\n|$)/i
const USUAL_SEPARATORS = [',', ';', '\t']

/** The flags of `import` that say where the rows and cells of CSV are. */
export interface RowOptions {
  readonly separator?: string
  /** The lines before this one are a title, and are not read. */
  readonly headerLine?: number
  /** What becomes of spaces at a cell's ends that are not within quotes. */
  readonly spaces?: 'trim' | 'keep'
}

/** A row that is not blank. */
export interface Row {
  readonly cells: readonly string[]
  readonly line: number
  readonly lastLine: number
}

/** Yields the rows in groups, from the header on. A row whose cells are all blank is left out. */
export async function* csvRows(
  chunks: AsyncIterable<Buffer>,
  options: RowOptions,
): AsyncGenerator<Row[]> {
  let reader: RowReader | undefined
  let head = ''
  for await (const text of textOf(chunks)) {
    if (reader !== undefined) yield* reader.read(text)
    else if ((head += text).length >= HEAD_BYTES) reader = yield* begin(head, options, true)
  }
  reader ??= yield* begin(head, options, false)
  yield* reader.read(undefined)
}

/** Decodes the input, and names the line of anything that is not text. */
async function* textOf(chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let line = 1
  let endsInReturn = false
  try {
    for await (const chunk of toUtf8(chunks)) {
      if (chunk.length === 0) continue
      const [text, ...afterZero] = chunk.toString().split('\0', 2)
      line += countLineBreaks(text) - Number(endsInReturn && text.startsWith('\n'))
      endsInReturn = text.endsWith('\r')
      if (afterZero.length > 0) {
        throw new InvalidText('It has a zero byte, so it is not text. Save it as CSV in UTF-8.')
      }
      yield text
    }
  } catch (error) {
    throw error instanceof InvalidText ? new BadRecord(`line ${line}`, error.message) : error
  }
}

/** Reads the start of the input, and returns the reader for the rest. */
async function* begin(
  head: string,
  { separator, headerLine = 1, spaces }: RowOptions,
  hasMore: boolean,
): AsyncGenerator<Row[], RowReader> {
  const text = head.replace(/^\ufeff+/, '')
  const named = SEPARATOR_LINE.exec(text)?.[1]
  const line = Math.max(headerLine, named === undefined ? 1 : 2)
  const table = fromLine(text, line)
  const [header, firstRow] = firstLinesOf(table, hasMore, line)
  const given = separator ?? named
  const separators = given === undefined ? separatorsOf(header) : [given]
  const trims = (spaces ?? spacesIn(header, firstRow, separators[0])) === 'trim'
  const reader = new RowReader(separators, trims, line)
  yield* reader.read(table)
  return reader
}

function fromLine(text: string, line: number): string {
  let reached = 1
  if (line === reached) return text
  for (const found of text.matchAll(LINE_BREAK)) {
    if (++reached === line) return text.slice(found.index + found[0].length)
  }
  return ''
}

/** A line of the input, with a letter in the place of each quoted part. */
interface Line {
  readonly text: string
  readonly line: number
}

/** Returns the first two lines that are not blank. One that is missing has no text. */
function firstLinesOf(table: string, hasMore: boolean, firstLine: number): [Line, Line] {
  const lines = table.replace(/"[^"]*(?:"|$)/g, 'q').split(LINE_BREAK)
  const nextAfter = (start: number) =>
    lines.findIndex((text, i) => i > start && /[^\s,;]/.test(text))
  const header = nextAfter(-1)
  if (hasMore && (header < 0 || header === lines.length - 1)) {
    const problem = `The header does not end within the limit of ${HEAD_BYTES / MiB} MiB.`
    throw new BadRecord(`line ${firstLine}`, `${problem} Check that the input is CSV.`)
  }
  const lineAt = (at: number): Line => ({ text: lines[at] ?? '', line: firstLine + at })
  return [lineAt(header), lineAt(nextAfter(header))]
}

/** Spaces are padding if the header has them too. If only the rows do, they may be data. */
function spacesIn(header: Line, firstRow: Line, separator: string): RowOptions['spaces'] {
  if (isPadded(header, separator)) return 'trim'
  if (!header.text.includes(separator) || !isPadded(firstRow, separator)) return 'keep'
  throw new BadRecord(
    `line ${firstRow.line}`,
    'The row has a space after each separator, but the header does not. Pass --spaces trim to ' +
      'drop such spaces, or --spaces keep if they belong to the cells.',
  )
}

/** True if a space follows each separator that comes before a cell with something in it. */
function isPadded({ text }: Line, separator: string): boolean {
  const [, ...cells] = text.split(separator)
  const filled = cells.filter((cell) => cell.trim() !== '')
  return filled.length > 0 && filled.every((cell) => cell.startsWith(' '))
}

/** A name may have a comma or a semicolon that is not quoted, but hardly a tab. */
function separatorsOf({ text, line }: Line): string[] {
  if (text.includes('\t')) return ['\t']
  const found = USUAL_SEPARATORS.filter((separator) => text.includes(separator))
  // With one column, a row that has any of them is refused for its length.
  if (found.length === 0) return USUAL_SEPARATORS
  if (found.length === 1) return found
  throw new BadRecord(
    `line ${line}`,
    'The header has both commas and semicolons, so the separator cannot be told. ' +
      'Pass --separator comma or --separator semicolon.',
  )
}

const QUOTE_RULE = 'Put the whole cell in quotes, and double each quote within it.'
const AFTER_QUOTE = `The cell goes on after its closing quote. ${QUOTE_RULE}`

const PROBLEMS: Partial<Record<CsvError['code'], string>> = {
  CSV_QUOTE_NOT_CLOSED: `A quote is never closed. The input may be cut short. ${QUOTE_RULE}`,
  CSV_INVALID_CLOSING_QUOTE: AFTER_QUOTE,
  CSV_NON_TRIMABLE_CHAR_AFTER_CLOSING_QUOTE: AFTER_QUOTE,
  INVALID_OPENING_QUOTE: `The cell has a quote, but does not begin with one. ${QUOTE_RULE} If a space comes before the quote, pass --spaces trim.`,
  CSV_MAX_RECORD_SIZE: `The row passes the limit of ${MAX_ROW_BYTES / MiB} MiB. Look for a quote that is not closed.`,
}

/** Feeds csv-parse a chunk at a time, and numbers the rows that come out. */
class RowReader {
  readonly #parser: Parser
  readonly #rows: Row[] = []
  /** The line on which the next row begins, without the empty lines that csv-parse has skipped. */
  #line: number

  constructor(separators: string[], trim: boolean, firstLine: number) {
    this.#line = firstLine
    this.#parser = new Parser({
      delimiter: separators,
      record_delimiter: ['\r\n', '\n', '\r'],
      trim,
      skip_empty_lines: true,
      relax_column_count: true,
      max_record_size: MAX_ROW_BYTES,
      // Separators do not count towards a row's size. With this, all past the limit are one cell.
      ignore_last_delimiters: MAX_COLUMNS + 1,
      on_record: (cells) => this.#add(cells),
    })
    // An error comes to the callback of the write too.
    this.#parser.on('error', ignore)
  }

  /** Parses more text, or ends the input. The rows before a fault are yielded before it is thrown. */
  async *read(text: string | undefined): AsyncGenerator<Row[]> {
    const error = await new Promise<Error | null | undefined>((resolve) => {
      if (text === undefined) this.#parser.end(resolve)
      else this.#parser.write(text, resolve)
    })
    yield this.#rows.splice(0)
    if (!error) return
    if (!(error instanceof CsvError)) throw error
    const problem = PROBLEMS[error.code] ?? `It is not valid CSV: ${quote(error.message)}.`
    throw new BadRecord(`line ${this.#nextLine}, column ${Number(error.index) + 1}`, problem)
  }

  get #nextLine(): number {
    return this.#line + this.#parser.info.empty_lines
  }

  /** Returns `null`, so that the parser keeps no row of its own. */
  #add(cells: string[]): null {
    const line = this.#nextLine
    if (cells.length > MAX_COLUMNS) {
      const limit = MAX_COLUMNS.toLocaleString('en-US')
      throw new BadRecord(`line ${line}`, `The row passes the limit of ${limit} columns.`)
    }
    const breaks = cells.reduce((sum, cell) => sum + countLineBreaks(cell), 0)
    this.#line += 1 + breaks
    if (cells.some((cell) => cell.trim() !== '')) {
      this.#rows.push({ cells, line, lastLine: line + breaks })
    }
    return null
  }
}

function countLineBreaks(text: string): number {
  let count = 0
  for (LINE_BREAK.lastIndex = 0; LINE_BREAK.test(text);) count++
  return count
}
