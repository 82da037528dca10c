import assert from 'node:assert/strict'
import { times } from '../support/async.js'
import { CLIENTS, objectsOf, SHARED_KEY } from './oracle.js'

const GIVE_UP = new Error('gives up')

/**
 * Clients that commit, nest, abort, prepare and decide, beside checkpoints and flushes. Then it
 * closes the store. An `observer` hears of each step, and may work beside them.
 */
export async function runWorkload(life, observer) {
  const { db, oracle, clock, random, settings, isFaulty, inspect } = life
  const { durability, steps, valueSize } = settings
  const pause = () => clock.sleep(random(12) === 0 ? random(1500) : random(6))

  /** The code of a failure that the injected faults account for. */
  const excuse = (error) => {
    if (isFaulty() && ['PACT_IO', 'PACT_OUTCOME_UNKNOWN'].includes(error.code)) return error.code
    throw error
  }

  /** Makes random writes, and returns the client's objects as they then are. */
  const write = async (tx, name, before, depth = 0) => {
    let objects = { ...before }
    for (let i = random(3); i >= 0; i--) {
      const key = `${name}:${random(8)}`
      const choice = random(depth < 2 ? 6 : 4)
      if (choice === 0) {
        await tx.delete(key)
        Reflect.deleteProperty(objects, key)
      } else if (choice < 4) {
        objects[key] = { [`shape${random(3)}`]: random(1e9), text: 'x'.repeat(random(valueSize)) }
        await tx.put(key, objects[key])
      } else {
        const work = async (sub) => {
          const after = await write(sub, name, objects, depth + 1)
          return choice === 4 ? after : Promise.reject(GIVE_UP)
        }
        objects = await tx
          .transaction(work)
          .catch((error) => (error === GIVE_UP ? objects : Promise.reject(error)))
      }
    }
    return objects
  }

  const commit = (name, { objects: before }) =>
    db.transaction(async (tx) => {
      oracle.withdraw(name)
      await tx.update(SHARED_KEY, (total = 0) => total + 1)
      const objects = await write(tx, name, before)
      objects[`${name}:commits`] = await tx.update(`${name}:commits`, (count = 0) => count + 1)
      oracle.propose(name, { objects, prepared: undefined }, clock.date())
    })

  const prepare = async (name, { objects }) => {
    const tx = db.begin()
    const prepared = await write(tx, name, objects)
    await tx.put(`${name}:vote`, (prepared[`${name}:vote`] = random(1e9)))
    oracle.propose(name, { objects, prepared })
    assert.equal(await tx.prepare(name), 'yes')
  }

  const decide = async (name, { objects, prepared }) => {
    const commits = random(3) > 0
    const after = { objects: commits ? prepared : objects, prepared: undefined }
    oracle.propose(name, after, clock.date())
    assert.equal(await (commits ? db.commitPrepared(name) : db.abortPrepared(name)), true)
  }

  const client = async (name) => {
    for (let step = 0; step < steps; step++) {
      await pause()
      const state = oracle.current(name)
      const action = state.prepared ? decide : random(4) === 0 ? prepare : commit
      const failure = await action(name, state).catch(excuse)
      if (failure === 'PACT_OUTCOME_UNKNOWN') return
      if (failure === undefined) oracle.acknowledge(name, clock.now())
      else oracle.withdraw(name)
      if (!failure && (durability === 'strict' || action !== commit))
        oracle.makeDurable(clock.now(), [name])
      inspect(() => assert.deepEqual(objectsOf(db, name), oracle.current(name).objects))
      observer?.onStep()
    }
  }

  const housekeeper = async () => {
    for (let step = 0; step < steps / 2; step++) {
      await Promise.all(times(3, pause))
      const start = clock.now()
      const snapshot = db.snapshot()
      const before = inspect(() => [...snapshot.range()])
      const task = random(3) === 0 ? 'flush' : 'checkpoint'
      const onDone = () => {
        oracle.makeDurable(start - 0.5)
        observer?.onDone(task, snapshot.position)
      }
      await db[task]().then(onDone, (error) => observer?.excuses(task, error) || excuse(error))
      inspect(() => assert.deepEqual([...snapshot.range()], before))
      snapshot.close()
    }
  }

  await Promise.all([...CLIENTS.map(client), housekeeper()])
  await observer?.beforeClose()
  const failure = await db.close().then(() => oracle.makeDurable(Infinity), excuse)
  await observer?.afterClose(failure)
}
