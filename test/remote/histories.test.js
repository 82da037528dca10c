import t from 'tap'
import { times, turn } from '../support/async.js'
import { Group } from '../support/attached.js'
import { findAnomaly } from '../support/history.js'
import { recordHistory } from '../support/record-history.js'
import { SCHEMES } from '../support/schemes.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { contents } from '../support/stores.js'

/** Cuts a client's link at about one message in `odds`, before or after that has passed. */
function cutNowAndThen(client, random, odds) {
  client.up = client.down = (message, end) => {
    if (random(odds) > 0) return undefined
    if (random(2) === 0) end.send(message)
    end.close()
    return true
  }
}

for (const [i, [scheme, options]] of Object.entries(SCHEMES).entries()) {
  // Under 'timeout' each deadlock lasts a whole `lockTimeout`.
  const isSlow = scheme === 'timeout'
  const recovery = i % 2 === 0 ? 'log' : 'shadow'
  const settings = {
    ...options,
    recovery,
    durability: 'relaxed',
    ...(isSlow && { lockTimeout: 200 }),
  }

  for (let run = 0; run < RUNS; run++) {
    const seed = SEED + run
    t.test(
      `${scheme}: a history is strictly serializable through cuts (seed ${seed})`,
      async (t) => {
        const group = await Group.open(t, settings)
        const clients = [await group.attach(), await group.attach()]
        cutNowAndThen(clients[1], randomSource(seed), 60)
        const stores = [group.owner, ...clients.map(({ db }) => db)]
        const codeOfConflict = isSlow ? 'PACT_TIMEOUT' : 'PACT_CONFLICT'
        const load = { keys: 8, clients: 6, rounds: isSlow ? 3 : 12, codeOfConflict }
        const history = await recordHistory(stores, seed, load)
        t.equal(findAnomaly(history, contents(group.owner)), undefined)
        for (const { db } of clients) t.strictSame(contents(db), contents(group.owner))
      },
    )
  }

  if (isSlow) continue
  t.test(`${scheme}: retries in groups lose no update through cuts`, async (t) => {
    const group = await Group.open(t, settings)
    const clients = [await group.attach(), await group.attach()]
    cutNowAndThen(clients[1], randomSource(SEED), 15)
    const stores = [group.owner, ...clients.map(({ db }) => db)]
    const tickets = []
    const draw = async (tx) => {
      const [a = 0, b = 0] = [await tx.get('a'), await tx.get('b')]
      await tx.put(a > b ? 'b' : 'a', Math.max(a, b) + 1)
      return Math.max(a, b)
    }
    const drawSeveral = async (i) => {
      for (let round = 0; round < 10; round++) tickets.push(await stores[i % 3].transaction(draw))
    }
    await Promise.all(times(18, drawSeveral))
    t.strictSame(
      tickets.sort((a, b) => a - b),
      times(180, (i) => i),
    )
  })

  t.test(`${scheme}: every transfer gets through, and none sees a wrong total`, async (t) => {
    const group = await Group.open(t, settings)
    const stores = [group.owner, (await group.attach()).db, (await group.attach()).db]
    await Promise.all(times(3, (i) => group.owner.put(`k${i}`, 100)))
    const totals = new Set()
    const transfer = (from) => async (tx) => {
      const first = await tx.get(`k${from}`)
      await turn()
      let total = first
      for await (const [key, value] of tx.range()) if (key !== `k${from}`) total += value
      totals.add(total)
      await tx.put(`k${from}`, first - 1)
      await tx.update(`k${(from + 1) % 3}`, (value) => value + 1)
    }
    // The owner's own transactions go on for as long as a client has any left.
    let isDone = false
    const own = (async () => {
      while (!isDone) for (const from of [0, 1, 2]) await stores[0].transaction(transfer(from))
    })()
    await Promise.all(times(18, (i) => stores[1 + (i % 2)].transaction(transfer(i % 3))))
    isDone = true
    await own
    t.strictSame([...totals], [300])
    t.strictSame(contents(stores[1]), { k0: 100, k1: 100, k2: 100 })
  })
}
