import { deepStrictEqual, equal } from 'node:assert/strict'
import fc from 'fast-check'
import fdb from 'fdb-tuple'
import t from 'tap'
import { contains } from '../../dist/codec/key-range.js'
import {
  decodeTuple,
  encodePart,
  encodeTuple,
  faultOf,
  tupleRange,
} from '../../dist/codec/tuple.js'
import { checkProperty } from '../support/seeds.js'

const HUGE = 2n ** 2040n - 1n

/** Few characters, so that strings often begin one another. They cross each length of UTF-8. */
const text = fc.string({
  unit: fc.constantFrom('\0', '\x01', 'a', '\x7f', 'ÿ', '\ufeff', '\uffff', '😀'),
  maxLength: 3,
})
const bytes = fc.array(fc.constantFrom(0, 1, 2, 0xfe, 0xff), { maxLength: 3 }).map(Buffer.from)
const number = fc.oneof(fc.double({ noNaN: true }), fc.integer({ min: -2, max: 2 }))
const powerOf256 = fc.oneof(fc.nat(10), fc.nat(254)).map((power) => 256n ** BigInt(power))
const bigint = fc.oneof(
  fc.bigInt(-HUGE, HUGE),
  fc.constantFrom(-HUGE, HUGE),
  fc
    .tuple(powerOf256, fc.bigInt(-1n, 1n), fc.constantFrom(1n, -1n))
    .map(([power, step, sign]) => sign * (power + step)),
)
const knownToFdb = fc.oneof(fc.constant(null), bytes, text, bigint, number, fc.boolean())
const part = fc.oneof({ arbitrary: knownToFdb, weight: 6 }, fc.date({ noInvalidDate: true }))
const tupleOf = (arbitrary) => fc.array(arbitrary, { maxLength: 3 })

function rankOf(value) {
  if (value === null) return 0
  if (Buffer.isBuffer(value)) return 1
  return 2 + ['string', 'bigint', 'number', 'boolean', 'object'].indexOf(typeof value)
}

const order = (a, b) => (a < b ? -1 : a > b ? 1 : 0)

function compareParts(a, b) {
  if (rankOf(a) !== rankOf(b)) return order(rankOf(a), rankOf(b))
  if (Buffer.isBuffer(a)) return compare([...a], [...b])
  if (typeof a !== 'string') return order(a, b)
  const codePoints = (string) => [...string].map((character) => character.codePointAt(0))
  return compare(codePoints(a), codePoints(b))
}

function compare(a, b) {
  for (let i = 0; i < Math.min(a.length, b.length); i++) {
    const result = compareParts(a[i], b[i])
    if (result !== 0) return result
  }
  return order(a.length, b.length)
}

t.test('the bytes of tuples sort as their values do', (t) =>
  checkProperty(
    t,
    500,
    fc.property(fc.array(tupleOf(part), { minLength: 12 }), (tuples) => {
      const encoded = tuples.map(encodeTuple)
      for (const [i, a] of tuples.entries()) {
        for (const [j, b] of tuples.entries()) equal(order(encoded[i], encoded[j]), compare(a, b))
      }
    }),
  ),
)

const withoutMinusZero = (tuple) => tuple.map((value) => (value === 0 ? 0 : value))

t.test('a tuple decodes as it was, with -0 as 0', (t) =>
  checkProperty(
    t,
    1500,
    fc.property(tupleOf(part), (tuple) => {
      deepStrictEqual(decodeTuple(encodeTuple(tuple)), withoutMinusZero(tuple))
    }),
  ),
)

t.test("the bytes are FoundationDB's", (t) =>
  checkProperty(
    t,
    1500,
    fc.property(tupleOf(knownToFdb), (tuple) => {
      const items = withoutMinusZero(tuple).map((value) =>
        typeof value === 'number' ? { type: 'double', value } : value,
      )
      equal(encodeTuple(tuple), fdb.pack(items).toString('latin1'))
    }),
  ),
)

t.test('a Date is a double under a code of its own', async (t) => {
  t.equal(encodePart(new Date(1)), '\x40\xbf\xf0\0\0\0\0\0\0')
})

t.test('only the bytes of a tuple decode', async (t) => {
  const nan = '\x21\xff\xf8\0\0\0\0\0\0'
  const minusZero = `\x21\x7f${'\xff'.repeat(7)}`
  for (const bad of [
    '\x02a',
    '\x02\xc3\0',
    '\x21\x80',
    '\x15\0',
    '\x1d',
    '\x05',
    '\xff',
    nan,
    minusZero,
  ]) {
    t.equal(decodeTuple(bad), undefined)
  }
})

t.test('a range holds just the tuples that meet its bounds', (t) => {
  const near = fc.oneof(
    { arbitrary: fc.string({ unit: fc.constantFrom('\0', 'a', 'ÿ'), maxLength: 2 }), weight: 4 },
    fc.constantFrom(null, 1, 255n, Buffer.of(), Buffer.of(0), Buffer.of(0xff)),
  )
  const bound = fc.array(near, { maxLength: 2 })
  const sometimes = (arbitrary) =>
    fc.oneof(fc.constant(undefined), fc.constant(undefined), arbitrary)
  const bounds = fc.record({
    prefix: sometimes(fc.array(near, { maxLength: 1 })),
    gt: sometimes(bound),
    gte: sometimes(bound),
    lt: sometimes(bound),
    lte: sometimes(bound),
    startsWith: sometimes(fc.constantFrom([''], ['a'], ['\0'], ['a\0'], ['ÿ'])),
  })
  const tuples = fc.array(fc.tuple(near, near, near), { minLength: 30 })
  return checkProperty(
    t,
    1000,
    fc.property(bounds, tuples, (given, tuples) => {
      const { prefix = [], gt, gte, lt, lte, startsWith } = given
      const encoded = Object.entries(given).map(([name, it]) => [name, it && encodeTuple(it)])
      const range = tupleRange('base', Object.fromEntries(encoded))
      for (const tuple of tuples) {
        const against = (parts) => compare(tuple.slice(0, parts.length), parts)
        const next = tuple[prefix.length]
        const meets =
          against(prefix) === 0 &&
          (!gt || against(gt) > 0) &&
          (!gte || against(gte) >= 0) &&
          (!lt || against(lt) < 0) &&
          (!lte || against(lte) <= 0) &&
          (!startsWith || (typeof next === 'string' && next.startsWith(startsWith[0])))
        equal(contains(range, `base${encodeTuple(tuple)}`), meets)
      }
    }),
  )
})

t.test('a value that has no place in the order is refused, with the reason', async (t) => {
  for (const [value, kind, what] of [
    [NaN, 'value', 'NaN'],
    [new Date(NaN), 'value', 'an invalid Date'],
    ['\ud800', 'value', 'a string with a lone surrogate'],
    [HUGE + 1n, 'limit', 'a bigint past the limit of 255 bytes'],
    [-HUGE - 1n, 'limit', 'a bigint past the limit of 255 bytes'],
    ['a'.repeat(16_385), 'limit', 'too long for the limit of 16 KiB on a key'],
    [undefined, 'type', 'undefined'],
    [[1], 'type', 'an array'],
    [{}, 'type', 'an object'],
    [new Int8Array(1), 'type', 'an instance of "Int8Array"'],
  ]) {
    t.equal(encodePart(value), undefined)
    t.has(faultOf(value), { kind, what })
  }
})
