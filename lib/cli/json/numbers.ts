// Reads and writes JSON numbers so that no integer is rounded in silence. The rules are in the
// section "Numbers" of docs/reference/import-export.md.
import { RoundedInteger } from './errors.js'
import { parseBigInt } from './limits.js'

/**
 * The type that integers past ±(2^53 - 1) become. With none chosen, one that would be rounded is
 * refused.
 */
export type BigIntegers = 'bigint' | 'string' | 'number'

/**
 * The largest exponent of a bigint, so that a literal such as 1e999999999 cannot cost minutes and
 * gigabytes.
 */
const MAX_EXPONENT = 10_000

const PLAIN_INTEGER = /^-?\d+$/

/**
 * Writes a number with its true digits. `String(2 ** 60)` gives 1152921504606847000, which is
 * another integer.
 */
export function writeNumber(value: number): string {
  const text = String(value)
  return Number.isSafeInteger(value) || !PLAIN_INTEGER.test(text) ? text : String(BigInt(value))
}

/** Reads a well-formed JSON number, which stands at `offset` in its text. */
export function readNumber(literal: string, offset: number, bigIntegers?: BigIntegers) {
  const value = Number(literal)
  if (Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value

  const isPlain = PLAIN_INTEGER.test(literal)
  const decimal = toDecimal(literal)
  if (Number.isFinite(value)) {
    // The option applies even to an integer that a number holds exactly. Otherwise a column of ids
    // would come out with two types.
    const isNumber = isPlain
      ? bigIntegers === undefined && BigInt(literal) === BigInt(value)
      : decimal.exponent < 0 || spells(decimal, value)
    if (isNumber || bigIntegers === 'number') return value
  }
  if (bigIntegers === 'string') return literal
  if (bigIntegers === 'bigint') {
    if (isPlain) return parseBigInt(literal)
    const { digits, exponent } = decimal
    if (exponent >= 0 && exponent <= MAX_EXPONENT) {
      return BigInt(Math.sign(value)) * parseBigInt(digits) * 10n ** BigInt(exponent)
    }
  }
  const shown = literal.length > 40 ? `${literal.slice(0, 40)}…` : literal
  const message = `The number ${shown} would be rounded to ${writeNumber(value)}.`
  throw new RoundedInteger(message, offset, value)
}

/** True if a number keeps every digit of a literal: it is that integer, or prints as that decimal. */
export function isHeldExactly(literal: string): boolean {
  const value = Number(literal)
  if (!Number.isFinite(value)) return false
  if (PLAIN_INTEGER.test(literal)) return BigInt(literal) === BigInt(value)
  const decimal = toDecimal(literal)
  return decimal.digits === '' || spells(decimal, value)
}

/** The magnitude `digits` × 10^`exponent`, with no zero at either end of `digits`. */
interface Decimal {
  readonly digits: string
  readonly exponent: number
}

function toDecimal(literal: string): Decimal {
  const [mantissa, exponent = '0'] = literal.split(/e/i)
  const [whole, fraction = ''] = mantissa.split('.')
  const all = (whole + fraction).replace(/^-?0*/, '')
  let end = all.length
  while (all[end - 1] === '0') end--
  return {
    digits: all.slice(0, end),
    exponent: Number(exponent) - fraction.length + all.length - end,
  }
}

/**
 * True if the decimal is how the float prints, as 1e+23 is for a float that is not exactly 10^23.
 */
function spells({ digits, exponent }: Decimal, value: number): boolean {
  const printings = [String(value), value.toPrecision(Math.min(digits.length, 100))]
  return printings.map(toDecimal).some((p) => p.digits === digits && p.exponent === exponent)
}
