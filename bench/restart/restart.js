import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { account } from '../accounts.js'
import { startStore } from '../processes.js'
import { LOADING } from '../workloads.js'
import { startRedis } from './redis.js'

export const SHADOW = 'pactdb-shadow, mid-flight'
export const SMALL_SHADOW = 'pactdb-shadow, 10,000 objects'
export const LMDB = 'lmdb, mid-flight'

/**
 * The time from starting a process to its first right answer after `kill -9`, and its memory then.
 */
export async function measureRestarts({ objects, rounds, only, redis, newDirectory, say }) {
  const subjects = [
    // Like Redis, it has just rewritten its file.
    inNode('pactdb', objects, (store) => store.ask('checkpoint')),
    midFlight('pactdb, mid-flight', objects),
    ...(redis ? [inRedis(redis, objects)] : []),
    inNode('nedb', objects),
    midFlight(SHADOW, objects),
    midFlight(SMALL_SHADOW, 10_000),
    midFlight(LMDB, objects),
  ].filter(({ name }) => !only || only.includes(storeOf(name)))

  const results = {}
  for (const subject of subjects) {
    say(`loading ${subject.name} for the restarts`)
    subject.directory = await newDirectory()
    await subject.load(subject.directory)
    results[subject.name] = { milliseconds: [], openingMs: [], megabytes: [] }
  }
  for (let round = 1; round <= rounds; round++) {
    for (const { name, objects, directory, start, beforeKill } of subjects) {
      say(`round ${round}: restarting ${name}`)
      const { server, milliseconds, openingMs } = await timeRestart(start, directory, objects)
      results[name].milliseconds.push(milliseconds)
      results[name].openingMs.push(openingMs)
      // pactdb builds its hash index as it is read, so its memory counts only after that.
      await server.readMany?.()
      results[name].megabytes.push(server.residentMegabytes())
      await beforeKill?.(server)
      await server.kill()
    }
  }
  return results
}

/** Leaves the server running. */
export async function timeRestart(start, directory, objects) {
  const before = performance.now()
  const server = await start(directory)
  const value = await server.read(objects - 1)
  const milliseconds = performance.now() - before
  assert.equal(value.name, account(objects - 1).name)
  return { server, milliseconds, openingMs: milliseconds - (server.startupMs ?? 0) }
}

/** It is killed under load, with whatever log and checkpoint it has at that moment. */
function midFlight(name, objects) {
  return inNode(name, objects, async (store) => {
    await store.ask('startTransfers', { objects })
    await sleep(1000 + 2000 * Math.random())
  })
}

function storeOf(name) {
  return name.split(',')[0]
}

export function inNode(name, objects, beforeKill) {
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
  return { name, objects, start, load, beforeKill }
}

function inRedis(redis, objects) {
  const start = (directory) => startRedis(redis, directory)
  const load = async (directory) => {
    const server = await start(directory)
    await server.load(objects)
    await server.rewrite()
    await server.kill()
  }
  return { name: 'redis', objects, start, load }
}
