// The flags of `import` that are only for CSV.
import { InvalidArgumentError, Option } from 'commander'
import { parseCount } from '../../keys.js'
import { timeZoneArgument } from '../../times.js'

const CELL_TYPES = ['text', 'number', 'bigint', 'boolean', 'date', 'json'] as const

/** What `--type` can say that a column holds. */
export type CellType = (typeof CELL_TYPES)[number]

const SEPARATORS = new Map([
  ['comma', ','],
  ['semicolon', ';'],
  ['tab', '\t'],
  ['\\t', '\t'],
])

/** Makes the options, in the order of the help. */
export function csvOptions(): Option[] {
  return [
    new Option(
      '--type <column=type>',
      `one of ${CELL_TYPES.join(', ')}; repeat it for each column that is not text`,
    ).argParser(addType),
    new Option('--empty <value>', 'what an empty cell is, absent by default').choices([
      'absent',
      'null',
      'text',
    ]),
    new Option('--decimal <mark>', 'what begins the decimals').choices(['point', 'comma']),
    new Option('--date-order <order>', 'of a date such as 03/04/2026').choices(['dmy', 'mdy']),
    new Option(
      '--time-zone <zone>',
      'of dates that name none, such as UTC, +01:00 or Europe/Berlin',
    ).argParser(timeZoneArgument),
    new Option(
      '--separator <character>',
      'comma, semicolon, tab or a character, if the header does not show it',
    ).argParser(parseSeparator),
    new Option(
      '--spaces <action>',
      'around cells; trim by default if the header has one after each separator',
    ).choices(['trim', 'keep']),
    new Option('--keep-totals', 'a row of "Total" and numbers is a record like any other'),
    new Option('--header-line <number>', 'skip the lines before this one').argParser(parseCount),
    new Option('--nested', 'a column such as address.city is a field within an object'),
  ].map((option) => option.helpGroup('Options for CSV:'))
}

function addType(argument: string, types = new Map<string, CellType>()): Map<string, CellType> {
  const at = argument.lastIndexOf('=')
  const column = argument.slice(0, Math.max(at, 0)).trim()
  const type = CELL_TYPES.find((name) => name === argument.slice(at + 1).toLowerCase())
  if (column === '' || type === undefined) {
    throw new InvalidArgumentError(`It must be COLUMN=TYPE, with one of ${CELL_TYPES.join(', ')}.`)
  }
  if (types.has(column)) throw new InvalidArgumentError('That column has a type already.')
  return types.set(column, type)
}

function parseSeparator(argument: string): string {
  const separator = SEPARATORS.get(argument) ?? argument
  if (/^[^"\r\n]$/u.test(separator)) return separator
  throw new InvalidArgumentError('It must be comma, semicolon, tab, or one character.')
}
