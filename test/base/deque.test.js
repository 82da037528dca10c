import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { Deque } from '../../dist/base/deque.js'
import { checkProperty } from '../support/seeds.js'

const step = fc.record({ joins: fc.boolean(), where: fc.nat(40) })

t.test('a deque holds what an array would, wherever members join and leave', async (t) => {
  const agrees = (initial, steps) => {
    const plain = Array.from({ length: initial }, (_, i) => `first ${i}`)
    const deque = new Deque()
    for (const member of plain) deque.push(member)
    for (const [number, { joins, where }] of steps.entries()) {
      // One past the last is the end for one that joins, and a stranger for one that leaves.
      const index = where % (plain.length + 1)
      const member = joins ? `later ${number}` : (plain[index] ?? 'stranger')
      if (joins) {
        deque.insert(index, member)
        plain.splice(index, 0, member)
      } else {
        deque.remove(member)
        plain.splice(index, 1)
      }
      assert.deepEqual([deque.length, [...deque]], [plain.length, plain])
    }
  }
  const steps = fc.array(step, { maxLength: 100, size: 'max' })
  await checkProperty(t, 300, fc.property(fc.nat(30), steps, agrees))
})
