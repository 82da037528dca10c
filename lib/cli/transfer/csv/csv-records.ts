// Reads a collection's records from CSV. The header names the fields, and each later row is a record.
import { isRecord, setField } from '../../../base/plain-objects.js'
import { quote } from '../../../errors.js'
import { InvalidInput } from '../../json/errors.js'
import { count } from '../../output.js'
import { BadRecord, type Column, type InputRecord, type Item } from '../records.js'
import { readCell, type CellOptions } from './cells.js'
import type { CellType } from './flags.js'
import { csvRows, type Row, type RowOptions } from './rows.js'

/** A message names at most this many of the columns. */
const COLUMNS_SHOWN = 10
/** What a field costs in memory beside its text. It counts towards the size of a batch. */
const CELL_BYTES = 8

const CHECK_HEADER =
  'If that line is a title, pass --header-line. If the cells are cut wrongly, pass --separator.'

/** Matches the usual labels of a row of totals, in some widespread languages. */
const TOTAL =
  /^(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|somme|suma|totale|totaal|итого|合计|合計)\s?:?$/iu

/** The flags of `import` that say how CSV is read. */
export interface CsvOptions extends RowOptions, CellOptions {
  readonly type?: ReadonlyMap<string, CellType>
  readonly empty?: 'absent' | 'null' | 'text'
  readonly nested?: boolean
  readonly keepTotals?: boolean
}

/** Yields the records in groups. */
export async function* csvRecords(
  chunks: AsyncIterable<Buffer>,
  collection: string,
  options: CsvOptions,
): AsyncGenerator<Iterable<InputRecord>> {
  let table: Table | undefined
  for await (const rows of csvRows(chunks, options)) {
    const records: InputRecord[] = []
    for (const row of rows) {
      if (table === undefined) table = new Table(row, collection, options)
      else records.push(new CsvRecord(table, row))
    }
    yield records
  }
  if (table === undefined) throw new BadRecord('line 1', 'The input has no header, and no rows.')
}

class CsvRecord implements InputRecord {
  readonly #table: Table
  readonly #row: Row

  constructor(table: Table, row: Row) {
    this.#table = table
    this.#row = row
  }

  get size(): number {
    return this.#row.cells.reduce((sum, cell) => sum + cell.length + CELL_BYTES, 0)
  }

  read(): Item {
    return this.#table.read(this.#row)
  }

  place(): string {
    return `line ${this.#row.line}`
  }

  end(): string {
    return `line ${this.#row.lastLine}`
  }
}

/** A header, and how it turns a row into a record. */
class Table {
  readonly #collection: string
  readonly #options: CsvOptions
  readonly #line: number
  /** A column with no name is `undefined`, and all of its cells must be empty. */
  readonly #columns: readonly (Column | undefined)[]
  readonly #named: readonly Column[]
  /** A row may end after the last column that has a name. */
  readonly #fewestCells: number

  constructor({ cells, line }: Row, collection: string, options: CsvOptions) {
    this.#collection = collection
    this.#options = options
    this.#line = line
    this.#columns = cells.map((cell) => {
      const name = cell.trim()
      const path = options.nested ? name.split('.') : [name]
      return name === '' ? undefined : { name, path, isTyped: options.type?.has(name) ?? false }
    })
    this.#named = this.#columns.filter((column) => column !== undefined)
    this.#fewestCells = this.#columns.findLastIndex((column) => column !== undefined) + 1
    this.#checkNames()
    this.#checkTypedColumns()
  }

  read(row: Row): Item {
    this.#checkShape(row)
    if (!this.#options.keepTotals) refuseTotals(row)
    const record = {}
    for (const [i, cell] of row.cells.entries()) {
      const column = this.#columns[i]
      try {
        if (column !== undefined) setPath(record, column.path, this.#valueOf(cell, column))
        else if (cell.trim() !== '') {
          const problem = `Its column has no name in the header on line ${this.#line}. Give it one.`
          throw new InvalidInput(`${problem} ${CHECK_HEADER}`)
        }
      } catch (error) {
        if (!(error instanceof InvalidInput)) throw error
        const problem = `The cell ${quote(cell, 40)} is refused. ${error.message}`
        throw new BadRecord(this.#placeOf(row.line, i), problem)
      }
    }
    return { collection: this.#collection, record, columns: this.#named }
  }

  #valueOf(cell: string, { name }: Column): unknown {
    const { type: types, empty } = this.#options
    const type = types?.get(name) ?? 'text'
    if ((type === 'text' ? cell : cell.trim()) !== '') return readCell(cell, type, this.#options)
    if (empty === 'null') return null
    return empty === 'text' && type === 'text' ? '' : undefined
  }

  /** Every column must have a field of its own, which under `--nested` no other lies within. */
  #checkNames(): void {
    const fields = {}
    for (const [i, column] of this.#columns.entries()) {
      if (column === undefined || setPath(fields, column.path, true)) continue
      const problem = 'An earlier column has the same field. Give each column a name of its own.'
      throw new BadRecord(this.#placeOf(this.#line, i), problem)
    }
  }

  #checkTypedColumns(): void {
    for (const typed of this.#options.type?.keys() ?? []) {
      if (this.#named.some(({ name }) => name === typed)) continue
      const problem = `--type names ${quote(typed)}, but ${describeColumns(this.#named)}`
      throw new BadRecord(`line ${this.#line}`, problem)
    }
  }

  #checkShape({ cells, line }: Row): void {
    const most = this.#columns.length
    if (cells.length < this.#fewestCells || cells.length > most) {
      throw new BadRecord(
        `line ${line}, column ${Math.min(cells.length, most) + 1}`,
        `The row has ${count(cells.length, 'cell')}, but the header on line ${this.#line} has ` +
          `${most}. A cell that holds the separator must be in quotes. ${CHECK_HEADER}`,
      )
    }
    if (this.#named.length === 1) return
    if (cells.every((cell, i) => cell.trim() === (this.#columns[i]?.name ?? ''))) {
      const problem = 'The row repeats the header. If files were joined, import each by itself.'
      throw new BadRecord(`line ${line}`, problem)
    }
  }

  #placeOf(line: number, index: number): string {
    const name = this.#columns[index]?.name
    return `line ${line}, column ${index + 1}${name === undefined ? '' : ` (${quote(name, 40)})`}`
  }
}

/** A row of totals has its label first, and then numbers, with no word among them. */
function refuseTotals({ cells, line }: Row): void {
  const at = cells.findIndex((cell) => cell.trim() !== '')
  if (!TOTAL.test(cells[at].trim())) return
  const rest = cells.slice(at + 1).join('')
  if (!/\d/.test(rest) || /\p{L}/u.test(rest)) return
  throw new BadRecord(
    `line ${line}`,
    `The row has only ${quote(cells[at], 40)} and numbers, as a spreadsheet's totals do. ` +
      'Delete the row, or if it is a record, pass --keep-totals.',
  )
}

/** Ends a sentence about a column that the header lacks, and says what to check. */
export function describeColumns(columns: readonly Column[]): string {
  const names = columns.slice(0, COLUMNS_SHOWN).map(({ name }) => quote(name, 40))
  if (columns.length > COLUMNS_SHOWN) names.push('…')
  return `the header has no such column. It has ${names.join(', ')}. ${CHECK_HEADER}`
}

/** Sets a field, and makes the objects that lead to it. Returns `false` if the place is taken. */
function setPath(root: Record<string, unknown>, path: readonly string[], value: unknown): boolean {
  if (value === undefined) return true
  let object = root
  for (const [i, name] of path.entries()) {
    const isLast = i === path.length - 1
    if (!Object.hasOwn(object, name)) setField(object, name, isLast ? value : {})
    else if (isLast || !isRecord(object[name])) return false
    object = object[name] as Record<string, unknown>
  }
  return true
}
