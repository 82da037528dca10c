import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { account } from '../accounts.js'
import { startStore } from '../processes.js'
import { workloads } from '../workloads.js'
import { startRedis } from './redis.js'

const [LOADING] = Object.keys(workloads)

/**
 * The time from starting a process to its first right answer after `kill -9`, and its memory then.
 */
export async function measureRestarts({ objects, rounds, only, redis, newDirectory, say }) {
  const subjects = [
    // Like Redis, it has just rewritten its file.
    inNode('pactdb', objects, (store) => store.ask('checkpoint')),
    // It is killed under load, with whatever log and checkpoint it has at that moment.
    inNode('pactdb, mid-flight', objects, async (store) => {
      await store.ask('startTransfers', { objects })
      await sleep(1000 + 2000 * Math.random())
    }),
    ...(redis ? [inRedis(redis, objects)] : []),
    inNode('nedb', objects),
  ].filter(({ name }) => !only || only.includes(storeOf(name)))

  const results = {}
  for (const subject of subjects) {
    say(`loading ${subject.name} for the restarts`)
    subject.directory = await newDirectory()
    await subject.load(subject.directory)
    results[subject.name] = { milliseconds: [], openingMs: [], megabytes: [] }
  }
  for (let round = 1; round <= rounds; round++) {
    for (const { name, directory, start, beforeKill } of subjects) {
      say(`round ${round}: restarting ${name}`)
      const before = performance.now()
      const server = await start(directory)
      const value = await server.read(objects - 1)
      const elapsed = performance.now() - before
      results[name].milliseconds.push(elapsed)
      results[name].openingMs.push(elapsed - (server.startupMs ?? 0))
      // pactdb builds its hash index as it is read, so its memory counts only after that.
      await server.readMany?.()
      results[name].megabytes.push(server.residentMegabytes())
      assert.equal(value.name, account(objects - 1).name)
      await beforeKill?.(server)
      await server.kill()
    }
  }
  return results
}

function storeOf(name) {
  return name.split(',')[0]
}

function inNode(name, objects, beforeKill) {
  const start = async (directory) => {
    const store = await startStore(storeOf(name), directory)
    return {
      ...store,
      read: (number) => store.ask('read', { number }),
      readMany: () => store.ask('readMany', { objects }),
    }
  }
  const load = async (directory) => {
    const store = await start(directory)
    await store.ask('measure', { workload: LOADING, objects })
    await beforeKill?.(store)
    await store.kill()
  }
  return { name, start, load, beforeKill }
}

function inRedis(redis, objects) {
  const start = (directory) => startRedis(redis, directory)
  const load = async (directory) => {
    const server = await start(directory)
    await server.loadAndRewrite(objects)
    await server.kill()
  }
  return { name: 'redis', start, load }
}
