import t from 'tap'
import { HighChurnMap, HighChurnSet } from '../../dist/base/high-churn-map.js'

t.test('it holds what a Map would, in the same order, through many renewals', async (t) => {
  const [busy, plain] = [new HighChurnMap(), new Map()]
  const answers = (map) =>
    Array.from({ length: 5000 }, (_, i) => {
      map.set((i * 7) % 31, { i })
      return [map.delete((i * i) % 37), map.has(i % 31), map.get(i % 29), map.size]
    })
  t.strictSame(answers(busy), answers(plain))
  t.strictSame([...busy], [...plain])
})

t.test('a walk passes over what leaves meanwhile, also after a renewal', async (t) => {
  const map = new HighChurnMap()
  for (let key = 0; key < 1000; key++) map.set(key, { key })
  const seen = []
  for (const { key } of map.values()) {
    seen.push(key)
    if (key === 0) for (let other = 0; other < 999; other++) map.delete(other)
  }
  t.strictSame(seen, [0, 999])
})

t.test('a busy set holds each member once', async (t) => {
  const [set, a, b] = [new HighChurnSet(), {}, { b: 1 }]
  for (const member of [a, b, a]) set.add(member)
  t.strictSame([set.size, set.delete(a), set.delete(a), [...set]], [2, true, false, [b]])
})
