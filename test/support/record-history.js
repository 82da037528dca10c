import { collect, sleep, times, turn } from './async.js'
import { CODE_OF_CONFLICT } from './schemes.js'
import { randomSource } from './seeds.js'

/** What one in ten transactions and subtransactions throws. */
export const GIVE_UP = new Error('gives up')

/**
 * Returns the ways to run a random transaction on the sorted keys in `names`. Each resolves with its
 * operations, and calls `onAttempt` with those of each attempt whose work returns. Scans also read
 * the `otherKeys` that they pass.
 */
export function randomTransactions({ random, names, newItem, otherKeys = [] }) {
  const readRange = async (range, operations) => {
    const first = random(names.length)
    const covered = names.slice(first, first + 1 + random(5))
    const options = { gte: covered[0], lte: covered.at(-1), reverse: random(2) === 0 }
    const found = new Map(await collect(range(options)))
    const between = otherKeys.filter((key) => key >= options.gte && key <= options.lte)
    for (const key of [...covered, ...between])
      operations.push({ read: key, items: found.get(key) ?? [] })
  }

  const step = async (tx, operations, depth) => {
    const key = names[random(names.length)]
    const choice = random(depth < 2 ? 12 : 10)
    if (choice < 2) {
      operations.push({ read: key, items: (await tx.get(key)) ?? [] })
    } else if (choice < 4) {
      const item = newItem()
      const list = (await tx.get(key)) ?? []
      if (random(2) === 0) await turn()
      await tx.put(key, [...list, item])
      operations.push({ read: key, items: list }, { append: key, item })
    } else if (choice < 6) {
      const item = newItem()
      await tx.update(key, (list = []) => [...list, item])
      operations.push({ append: key, item })
    } else if (choice < 8) {
      await readRange((options) => tx.range(options), operations)
    } else if (choice < 10) {
      await (random(4) === 0 ? sleep(1) : turn())
    } else {
      // Siblings are serialized in the order in which they commit.
      const child = () =>
        tx
          .transaction((sub) => work(sub, depth + 1))
          .then(
            (done) => operations.push(...done),
            (error) => error === GIVE_UP || Promise.reject(error),
          )
      await Promise.all(times(1 + random(3), child))
    }
  }

  const work = async (tx, depth) => {
    const operations = []
    for (let steps = 1 + random(4); steps > 0; steps--) await step(tx, operations, depth)
    if (random(10) === 0) throw GIVE_UP
    return operations
  }

  const attempt = async (tx, onAttempt) => {
    const operations = await work(tx, 0)
    onAttempt?.(operations)
    return operations
  }

  const inFunction = (db, onAttempt) => db.transaction((tx) => attempt(tx, onAttempt))

  const byHand = (end) => async (db, onAttempt) => {
    const tx = db.begin()
    try {
      const operations = await attempt(tx, onAttempt)
      await end(db, tx)
      return operations
    } finally {
      tx[Symbol.dispose]()
    }
  }

  const inOnePhase = byHand((_, tx) => tx.commit())

  const inTwoPhases = byHand(async (db, tx) => {
    if ((await tx.prepare(tx.id)) === 'yes') await db.commitPrepared(tx.id)
  })

  const outsideTransactions = async (db) => {
    const operations = []
    await readRange((options) => db.range(options), operations)
    return operations
  }

  return { inFunction, inOnePhase, inTwoPhases, outsideTransactions }
}

/** Runs random transactions side by side, on handles of one store, and records what each saw. */
export async function recordHistory(stores, seed, load) {
  const { keys, clients, rounds, codeOfConflict = CODE_OF_CONFLICT } = load
  const random = randomSource(seed)
  const names = times(keys, (i) => `k${String(i).padStart(2, '0')}`)
  const history = []
  let clock = 0
  let items = 0
  const newItem = () => ++items
  const { inFunction, inTwoPhases, outsideTransactions } = randomTransactions({
    random,
    names,
    newItem,
  })
  const ways = [inTwoPhases, outsideTransactions, ...times(6, () => inFunction)]
  const client = async (db) => {
    for (let round = 0; round < rounds; round++) {
      const way = ways[random(ways.length)]
      const start = ++clock
      try {
        const operations = await way(db)
        history.push({ id: `T${start}`, committed: true, start, end: ++clock, operations })
      } catch (error) {
        if (
          error !== GIVE_UP &&
          !(way === inTwoPhases && ['PACT_CONFLICT', codeOfConflict].includes(error.code))
        )
          throw error
      }
      if (random(100) === 0) await db.checkpoint()
    }
  }
  await Promise.all(times(clients, (i) => client(stores[i % stores.length])))
  return history
}
