// Turns the text of a cell into a value of its column's type. Spreadsheets write numbers and dates
// as their user's country does, and do not say which that is. So a cell that two countries would
// read differently is refused, until a flag has said how to read it.
import { InvalidArgumentError } from 'commander'
import { InvalidInput } from '../../json/errors.js'
import { isHeldExactly, type BigIntegers } from '../../json/numbers.js'
import { parseJson } from '../../json/parse.js'
import { reviveTags } from '../../json/tagged.js'
import { parseTime, type TimeZone } from '../../times.js'
import type { CellType } from './flags.js'

/** The most characters in a cell that is a number, a bigint, a boolean or a date. */
const MAX_SCALAR_LENGTH = 10_000

/** The flags of `import` that say how a cell is read. */
export interface CellOptions {
  readonly decimal?: 'point' | 'comma'
  readonly dateOrder?: 'dmy' | 'mdy'
  readonly timeZone?: TimeZone
  readonly bigIntegers?: BigIntegers
}

const READERS = { number: readNumber, bigint: readBigInt, boolean: readBoolean, date: readDate }

/** Reads a cell that is not empty, or throws an `InvalidInput`. */
export function readCell(cell: string, type: CellType, options: CellOptions): unknown {
  if (type === 'text') return cell
  if (type === 'json') return reviveTags(parseJson(cell, options.bigIntegers))
  if (cell.length <= MAX_SCALAR_LENGTH) return READERS[type](cell.trim(), options)
  refuse(`It passes the limit of ${MAX_SCALAR_LENGTH.toLocaleString('en-US')} characters.`)
}

const BOOLEANS = new Map([
  ...['true', 'yes', '1'].map((word) => [word, true] as const),
  ...['false', 'no', '0'].map((word) => [word, false] as const),
])

function readBoolean(text: string): boolean {
  return BOOLEANS.get(text.toLowerCase()) ?? refuse('It must be true, false, yes, no, 1 or 0.')
}

function readNumber(text: string, options: CellOptions): number {
  const literal = toLiteral(text, options)
  if (isHeldExactly(literal)) return Number(literal)
  refuse('A number cannot hold it exactly. Give the column the type bigint or text.')
}

function readBigInt(text: string, options: CellOptions): bigint {
  const literal = toLiteral(text, options).replace(/\.0+$/, '')
  return /^-?\d+$/.test(literal) ? BigInt(literal) : refuse('It must be an integer, in full.')
}

/** Groups of three digits, or as in India of two before the last. `mark` stands between them. */
function numberPattern(mark: string, point: string): RegExp {
  const between = `[${mark} \u00a0\u202f'’]`
  const grouped = String.raw`[1-9]\d{0,2}(?:${between}\d{3})+|[1-9]\d?(?:${between}\d\d)+${between}\d{3}`
  return new RegExp(String.raw`^([-+−]?)(${grouped}|\d*)(?:[${point}](\d+))?(e[-+]?\d+)?$`, 'i')
}

const NUMBERS = { point: numberPattern(',', '.'), comma: numberPattern('.', ',') }
/** Matches a comma, and points that may stand between thousands. */
const UNCLEAR_NUMBER = /,|^[-+−]?[1-9]\d{0,2}(?:\.\d{3})+$/

/** Rewrites a number as JSON would have it. */
function toLiteral(text: string, { decimal }: CellOptions): string {
  if (decimal === undefined && UNCLEAR_NUMBER.test(text)) {
    if (NUMBERS.point.test(text) || NUMBERS.comma.test(text)) {
      refuse('Say which mark begins the decimals, with --decimal point or --decimal comma.')
    }
  }
  const match: (string | undefined)[] = NUMBERS[decimal ?? 'point'].exec(text) ?? []
  const [, sign = '', whole = '', fraction, exponent = ''] = match
  if (whole === '' && fraction === undefined) {
    refuse(`It is not a number${decimal === undefined ? '' : ` with a decimal ${decimal}`}.`)
  }
  const digits = whole.replace(/\D/g, '') || '0'
  const minus = sign === '' || sign === '+' ? '' : '-'
  return `${minus}${digits}${fraction === undefined ? '' : `.${fraction}`}${exponent}`
}

const DATE = /^(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:(?:T|,?\s+)(\d.*))?$/i
const CLOCK = /^(\d\d?)(:\d\d(?::\d\d(?:[.,](\d+))?)?)\s?(?:([AP])M)?\s?(.*)$/i

function readDate(text: string, { dateOrder, timeZone }: CellOptions): Date {
  const match: (string | undefined)[] = DATE.exec(text) ?? refuseDate()
  const [, first = '', , second = '', third = '', time = '0:00'] = match
  const clock: (string | undefined)[] = CLOCK.exec(time) ?? refuseDate()
  const [, hour, rest = '', fraction = '', half, zone = ''] = clock
  if (/[^0]/.test(fraction.slice(3))) refuse('It is finer than the millisecond that a Date keeps.')
  const day = toIsoDay([first, second, third], dateOrder)
  const local = `${day}T${twoDigits(hourOf(Number(hour), half))}${rest}`
  try {
    if (zone !== '') return parseTime(local + zone) ?? refuseDate()
    const asUtc = parseTime(`${local}Z`) ?? refuseDate()
    if (timeZone !== undefined) return timeZone.resolve(asUtc)
  } catch (error) {
    throw error instanceof InvalidArgumentError ? new InvalidInput(error.message) : error
  }
  refuse('It has no zone. Pass one, such as --time-zone UTC or --time-zone Europe/Berlin.')
}

function toIsoDay([first, second, third]: string[], order: CellOptions['dateOrder']): string {
  if (first.length === 4) return `${first}-${twoDigits(second)}-${twoDigits(third)}`
  if (third.length !== 4) refuse('Its year must have four digits.')
  if (order === undefined) {
    refuse('Say whether the day or the month is first, with --date-order dmy or --date-order mdy.')
  }
  const [day, month] = order === 'dmy' ? [first, second] : [second, first]
  return `${third}-${twoDigits(month)}-${twoDigits(day)}`
}

function hourOf(hour: number, half: string | undefined): number {
  if (half === undefined) return hour
  if (hour < 1 || hour > 12) refuse('With AM or PM, its hour must be from 1 to 12.')
  return (hour % 12) + (half.toUpperCase() === 'P' ? 12 : 0)
}

function twoDigits(number: string | number): string {
  return String(number).padStart(2, '0')
}

function refuseDate(): never {
  refuse('It is not a date such as 2026-03-04, 2026-03-04T09:30:00Z or 4/3/2026 9:30.')
}

function refuse(problem: string): never {
  throw new InvalidInput(problem)
}
