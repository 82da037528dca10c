import { isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { collect, turn } from '../support/async.js'
import { CODE_OF_CONFLICT, SCHEME } from '../support/schemes.js'
import { contents, newStore, putAll } from '../support/stores.js'

// Each schedule is a list of steps: a transaction's number, then what it does. A step that has to
// wait holds up only its own transaction. The outcome is right if some serial order explains it.

const INITIAL = { x: 10, y: 20 }

const schedules = {
  G0: '1 put x 11, 2 put x 12, 1 put y 21, 1 commit, 2 put y 22, 2 commit',
  G1a: '1 put x 101, 2 scan, 1 abort, 2 scan, 2 commit',
  G1b: '1 put x 101, 2 scan, 1 put x 11, 1 commit, 2 scan, 2 commit',
  G1c: '1 put x 11, 2 put y 22, 1 get y, 2 get x, 1 commit, 2 commit',
  OTV: '1 put x 11, 1 put y 19, 2 put x 12, 1 commit, 3 get x, 2 put y 18, 3 get y, 2 commit, 3 get y, 3 get x, 3 commit',
  PMP: '1 scan, 2 put z 30, 2 commit, 1 scan, 1 commit',
  'PMP with a delete': '1 scan, 2 delete y, 2 commit, 1 scan, 1 commit',
  P4: '1 get x, 2 get x, 1 put x 11, 2 put x 12, 1 commit, 2 commit',
  'G-single': '1 get x, 2 get x, 2 get y, 2 put x 12, 2 put y 18, 2 commit, 1 get y, 1 commit',
  'G2-item': '1 get x, 1 get y, 2 get x, 2 get y, 1 put x 11, 2 put y 21, 1 commit, 2 commit',
  G2: '1 scan, 2 scan, 1 put v 30, 2 put z 42, 1 commit, 2 commit',
  'G2 on absent keys': '1 get v, 2 get z, 1 put z 1, 2 put v 2, 1 commit, 2 commit',
  "Fekete's read-only anomaly":
    '1 scan, 2 get y, 2 put y 25, 2 commit, 3 scan, 3 commit, 1 put x 0, 1 commit',
}

function perform(tx, [action, key, value]) {
  if (action === 'scan') return collect(tx.range()).then(Object.fromEntries)
  return action === 'put' ? tx.put(key, Number(value)) : tx[action](...(key ? [key] : []))
}

function explains(order, final) {
  const state = { ...INITIAL }
  for (const [[action, key, value], seen] of order.flatMap((tx) => tx.done)) {
    if (action === 'put') state[key] = Number(value)
    if (action === 'delete') Reflect.deleteProperty(state, key)
    if (action === 'get' && seen !== state[key]) return false
    if (action === 'scan' && !isDeepStrictEqual(seen, state)) return false
  }
  return isDeepStrictEqual(state, final)
}

function orders(items) {
  if (items.length === 0) return [[]]
  return items.flatMap((first, i) => orders(items.toSpliced(i, 1)).map((rest) => [first, ...rest]))
}

for (const [name, schedule] of Object.entries(schedules)) {
  t.test(`${name} cannot happen`, async (t) => {
    const { db } = await newStore(t)
    await putAll(db, INITIAL)
    const transactions = new Map()
    for (const [number, ...step] of schedule.split(', ').map((text) => text.split(' '))) {
      if (!transactions.has(number)) transactions.set(number, { tx: db.begin(), done: [] })
      const it = transactions.get(number)
      it.last = Promise.resolve(it.last).then(async () =>
        it.done.push([step, await perform(it.tx, step)]),
      )
      it.last.catch(() => undefined)
      for (let i = 0; i < 3; i++) await turn()
    }
    const all = [...transactions.values()]
    for (const { reason } of await Promise.allSettled(all.map(({ last }) => last))) {
      if (reason !== undefined) t.equal(reason.code, CODE_OF_CONFLICT)
    }
    const committed = all.filter(({ done }) => done.at(-1)?.[0][0] === 'commit')
    // One may die for another, which then aborts by choice.
    t.ok(committed.length > 0 || (SCHEME === 'wait-die' && schedule.includes('abort')))
    t.ok(orders(committed).some((order) => explains(order, contents(db))))
  })
}
