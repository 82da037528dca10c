import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { RangeIndex } from '../../dist/objects/range-index.js'
import { RangeSet } from '../../dist/objects/range-index.js'
import { checkProperty } from '../support/seeds.js'

const KEYS = ['', ...[...'abcdefgh'].flatMap((key) => [key, `${key}\0`])]
const key = fc.constantFrom(...KEYS)
const range = fc.record({ from: key, to: key })
const contains = ({ from, to }, key) => from <= key && key < to

t.test('an index finds exactly the ranges around a key, and across a range', async (t) => {
  const steps = fc.array(fc.oneof(range, range, fc.nat()), { maxLength: 60, size: 'max' })
  const property = fc.property(steps, range, (steps, asked) => {
    const index = new RangeIndex()
    const entries = []
    for (const [i, step] of steps.entries()) {
      if (typeof step !== 'number') entries.push(index.add(step, i))
      else if (entries.length > 0) index.delete(entries.splice(step % entries.length, 1)[0])
      for (const key of KEYS) {
        const expected = entries.filter((entry) => contains(entry, key)).map(({ value }) => value)
        deepStrictEqual([...index.containing(key)].sort(), expected.sort())
      }
    }
    const valuesOf = (found) => found.map(({ value }) => value).sort()
    const expected = entries.filter(({ from, to }) => from < asked.to && asked.from < to)
    deepStrictEqual(valuesOf(index.overlapping(asked)), valuesOf(expected))
  })
  await checkProperty(t, 100, property)
})

t.test('a set holds what was added and not deleted, and trims no other key', async (t) => {
  const letter = fc.constantFrom(...'abcdefgh')
  const property = fc.property(fc.array(fc.oneof(range, letter)), range, (steps, asked) => {
    const registered = new Set()
    const set = new RangeSet((range) => {
      registered.add(range)
      return () => registered.delete(range)
    })
    const model = new Set()
    for (const step of steps) {
      if (typeof step === 'string') {
        set.delete(step)
        model.delete(step)
      } else {
        set.add(step)
        for (const key of KEYS) if (contains(step, key)) model.add(key)
      }
    }
    deepStrictEqual(new Set(KEYS.filter((key) => set.has(key))), model)
    deepStrictEqual(new Set(set.ranges), registered)
    const missing = (range) => KEYS.filter((key) => contains(range, key) && !model.has(key))
    const trimmed = set.trim(asked)
    deepStrictEqual(missing(trimmed), missing(asked))
    deepStrictEqual(
      KEYS.find((key) => contains(trimmed, key)),
      missing(asked)[0],
    )
  })
  await checkProperty(t, 500, property)
})
