// One process's share of a history. It writes each event to a file before it goes on, so the file is
// true whenever the process is killed. Times are of the monotonic clock, which a host's processes share.
import { openSync, readFileSync, writeSync } from 'node:fs'
import { latch, sleep, times, turn, until } from './async.js'
import { GIVE_UP, randomTransactions } from './record-history.js'
import { randomSource } from './seeds.js'

const HOT_KEYS = times(6, (i) => `k${i}`)

/** A lone write reads nothing, so it can append only to a list that no other writes. Scans pass it. */
const loneKeyOf = (number) => `${HOT_KEYS[number % (HOT_KEYS.length - 1)]}/${number}`

const now = () => Number(process.hrtime.bigint())

/**
 * Runs transactions until the store closes, as process `number` of `processes`. An error that a caller
 * should never see is left unhandled, which ends the process.
 */
export function startLoad(db, { file, seed, number, processes }) {
  const descriptor = openSync(file, 'a')
  const note = (event) => writeSync(descriptor, `${JSON.stringify(event)}\n`)
  const random = randomSource(seed + number)
  const counts = { commits: 0, reruns: 0 }
  let [serial, isClosing] = [0, false]
  const newItem = () => ++serial * processes + number
  const { inFunction, inOnePhase, inTwoPhases, outsideTransactions } = randomTransactions({
    random,
    names: HOT_KEYS,
    newItem,
    otherKeys: times(processes, loneKeyOf),
  })

  const record = async (kind, way) => {
    const id = `P${number}.${++serial}`
    note({ id, kind, start: now() })
    let attempts = 0
    try {
      const operations = await way(db, (operations) => {
        if (attempts++ > 0) counts.reruns++
        note({ id, operations })
      })
      note({ id, operations, committed: true, end: now() })
      if (kind === 'function') counts.commits++
    } catch (error) {
      const isClosed = isClosing && error.code === 'PACT_CLOSED'
      const mayLose = kind === 'begin' || kind === 'prepare'
      if (!isClosed && error !== GIVE_UP && !(mayLose && error.code === 'PACT_CONFLICT'))
        throw error
      // One that was prepared before the store closed is committed by another process.
      if (!isClosed || kind !== 'prepare') note({ id, committed: false })
    }
  }

  const loneList = []
  const loneWrite = async (_, onAttempt) => {
    const [key, item] = [loneKeyOf(number), newItem()]
    const operations = [{ append: key, item }]
    onAttempt(operations)
    loneList.push(item)
    await db.put(key, loneList)
    return operations
  }

  /** A read is as fresh as its callback of the event loop, so that must begin after its start. */
  const plainRead = async () => {
    await turn()
    if (random(2) === 0) return outsideTransactions(db)
    const key = HOT_KEYS[random(HOT_KEYS.length)]
    return [{ read: key, items: db.get(key) ?? [] }]
  }

  const unlessClosed = (error) =>
    (isClosing && error.code === 'PACT_CLOSED') || Promise.reject(error)
  const chores = [
    () => record('begin', inOnePhase),
    () => record('prepare', inTwoPhases),
    ...times(2, () => () => record('plain', plainRead)),
    () => random(10) === 0 && db.checkpoint().catch(unlessClosed),
  ]
  let resumed
  const repeat = async (step) => {
    while (!isClosing) await Promise.resolve(step()).then(() => resumed)
  }
  const resume = () => {
    resumed?.open()
    resumed = undefined
  }
  const loops = Promise.all([
    ...times(2, () => repeat(() => record('function', inFunction))),
    repeat(() => chores[random(chores.length)]()),
    repeat(async () => {
      // The second is made before the first is answered, and must not overtake it.
      await Promise.all(times(2, () => record('lone', loneWrite)))
      const { commits } = counts
      await until(() => isClosing || resumed || counts.commits > commits + 3)
    }),
    // A process that dies or closes may leave a prepared transaction, which keeps its locks.
    repeat(async () => {
      await Promise.all(db.inDoubt().map(({ id }) => db.commitPrepared(id).catch(unlessClosed)))
      await sleep(50)
    }),
  ])

  return {
    /** Resolves after `count` more commits of functions, with the number that have been run again. */
    async advance(count) {
      resume()
      const goal = counts.commits + count
      await until(() => counts.commits >= goal)
      return counts.reruns
    },
    /** Starts no new transaction until the next `advance`. */
    pause() {
      resumed ??= latch()
    },
    /** Dies as another process's commit is shown. That is before its answer, which a kill seldom hits. */
    async dieBeforeAnswering() {
      for await (const changes of db.watch()) {
        const isForeign = changes.some(({ value }) => value.at(-1) % processes !== number)
        if (isForeign) process.kill(process.pid, 'SIGKILL')
      }
    },
    /** Closes the store under its running calls. */
    async close() {
      isClosing = true
      resume()
      await Promise.all([db.close(), loops])
    },
  }
}

/**
 * Reads the files as one history. A transaction whose caller never heard its outcome has committed if
 * `final` has any item of its last attempt. The checker then demands all of them, and none of another's.
 */
export function readHistory(files, final) {
  const transactions = new Map()
  for (const file of files) {
    // The last line is empty, or was cut short by a kill.
    for (const line of readFileSync(file, 'utf8').split('\n').slice(0, -1)) {
      const event = JSON.parse(line)
      transactions.set(event.id, { ...transactions.get(event.id), ...event })
    }
  }
  const isSaved = ({ append, item }) => final[append]?.includes(item) === true
  return Array.from(transactions.values(), ({ operations = [], ...tx }) => ({
    committed: operations.some(isSaved),
    end: Infinity,
    operations,
    ...tx,
  }))
}
