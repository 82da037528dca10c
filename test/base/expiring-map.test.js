import t from 'tap'
import { RetryHistory } from '../../dist/adapters/postgres/retry-history.js'
import { ExpiringMap } from '../../dist/base/expiring-map.js'

t.test('an entry lasts from one to two lifetimes, however rare the ticks', async (t) => {
  const length = 10
  for (const gaps of [[1], [9], [10], [19], [20], [1000], [3, 17, 1, 9, 35]]) {
    let now = 0
    const expired = []
    const onExpire = (key) => expired.push(key)
    const map = new ExpiringMap({ lifetime: { length, now: () => now }, onExpire })
    const [times, wrong] = [[], []]
    for (let i = 0; i < 50; i++) {
      now += gaps[i % gaps.length]
      map.tick()
      for (const time of times) {
        const isKept = map.get(`${time}`) !== undefined
        if (isKept ? now - time >= 2 * length : now - time < length) wrong.push([time, now])
      }
      map.set(`${now}`, true)
      times.push(now)
    }
    t.strictSame(wrong, [], `with gaps of ${gaps}`)
    t.strictSame(
      expired,
      times.map(String).filter((key) => map.get(key) === undefined),
    )
  }
})

t.test("PostgreSQL's retry history forgets at the first conflict after a long quiet", async (t) => {
  let now = 0
  t.capture(performance, 'now', () => now)
  const history = new RetryHistory()
  history.note('old', 'wait', 100)
  now += 3_600_000
  history.note('new', 'wait', 100)
  t.equal(history.note('old', 'wait', 100), 100, 'the old wait no longer counts')
  t.equal(history.note('new', 'wait', 100), 200, 'the new one does')
})
