import t from 'tap'
import { findAnomaly } from './history.js'

const append = (key, item) => ({ append: key, item })
const read = (key, ...items) => ({ read: key, items })
const tx = (id, operations, rest) => ({
  id,
  committed: true,
  start: 0,
  end: 9,
  operations,
  ...rest,
})

t.test('a serial history passes', async (t) => {
  const history = [
    tx('T1', [read('x'), append('x', 1), read('x', 1)], { end: 1 }),
    tx('T2', [read('x', 1), append('y', 2)], { start: 2 }),
    tx('T3', [append('x', 3)], { committed: false }),
  ]
  t.equal(findAnomaly(history, { x: [1], y: [2] }), undefined)
})

const planted = {
  'G0, a cycle of writes': [
    [tx('T1', [append('x', 1), append('y', 2)]), tx('T2', [append('x', 3), append('y', 4)])],
    { x: [1, 3], y: [4, 2] },
    'cycle: T1 -ww-> T2 -ww-> T1',
  ],
  'G1a, an aborted read': [
    [tx('T1', [append('x', 1)], { committed: false }), tx('T2', [read('x', 1)])],
    {},
    'dirty read',
  ],
  'G1b, an intermediate read': [
    [tx('T1', [append('x', 1), append('x', 2)]), tx('T2', [read('x', 1)])],
    { x: [1, 2] },
    'cycle: T1 -wr-> T2 -rw-> T1',
  ],
  'G1c, a circular flow': [
    [tx('T1', [append('x', 1), read('y', 2)]), tx('T2', [append('y', 2), read('x', 1)])],
    { x: [1], y: [2] },
    'cycle: T1 -wr-> T2 -wr-> T1',
  ],
  'a lost update': [
    [tx('T1', [append('x', 1)]), tx('T2', [append('x', 2)])],
    { x: [2] },
    'lost write',
  ],
  'G-single, a skewed read': [
    [tx('T1', [read('x'), read('y', 2)]), tx('T2', [append('x', 1), append('y', 2)])],
    { x: [1], y: [2] },
    'cycle: T1 -rw-> T2 -wr-> T1',
  ],
  'G2, a write skew or a phantom': [
    [tx('T1', [read('x'), append('y', 1)]), tx('T2', [read('y'), append('x', 2)])],
    { x: [2], y: [1] },
    'cycle: T1 -rw-> T2 -rw-> T1',
  ],
  'a stale read': [
    [tx('T1', [append('x', 1)], { end: 1 }), tx('T2', [read('x')], { start: 2 })],
    { x: [1] },
    'cycle: T1 -time-> T2 -rw-> T1',
  ],
  'an aborted write that stays': [
    [tx('T1', [append('x', 1)], { committed: false })],
    { x: [1] },
    'aborted write',
  ],
  'a write that is applied twice': [[tx('T1', [append('x', 1)])], { x: [1, 1] }, 'repeated write'],
  'an own write that is not seen': [
    [tx('T1', [append('x', 1), read('x')])],
    { x: [1] },
    'unseen write',
  ],
}

for (const [name, [history, final, expected]] of Object.entries(planted)) {
  t.test(`it finds ${name}`, async (t) => {
    t.match(findAnomaly(history, final), expected)
  })
}

t.test('real time orders only what ended before the other began', async (t) => {
  const staleAfter = (end) => [
    tx('T1', [append('x', 1)], { end }),
    tx('T2', [], { start: 3, end: 4 }),
    tx('T3', [read('x')], { start: 5 }),
  ]
  t.equal(findAnomaly(staleAfter(2), { x: [1] }), 'cycle: T1 -time-> T3 -rw-> T1')
  t.equal(findAnomaly(staleAfter(5), { x: [1] }), undefined)
  t.equal(findAnomaly(staleAfter(Infinity), { x: [1] }), undefined)
})

t.test('100,000 transactions in a row pass, until one has a stale read', async (t) => {
  const final = {}
  const history = Array.from({ length: 100_000 }, (_, i) => {
    const key = `k${Math.floor(i / 10)}`
    const operations = [read(key, ...(final[key] ??= [])), append(key, i)]
    final[key].push(i)
    return tx(`T${i}`, operations, { start: 2 * i, end: 2 * i + 1 })
  })
  t.equal(findAnomaly(history, final), undefined)
  history.at(-1).operations.push(read('k0'))
  t.equal(findAnomaly(history, final), 'cycle: T0 -time-> T99999 -rw-> T0')
})
