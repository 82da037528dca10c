import { rm } from 'node:fs/promises'
import { account, keyOf, randomBelow } from '../accounts.js'
import { startStore } from '../processes.js'
import { counted, median } from '../report.js'
import { startRedis } from '../restart/redis.js'
import { timeRestart } from '../restart/restart.js'
import { LOADING } from '../workloads.js'

/**
 * Loads each store with `objects`. Then, for each of `logLengths` and each round, it makes a
 * checkpoint and that many commits, is killed, and is timed to its first read.
 */
export async function measureRestartTimes(names, objects, logLengths, settings) {
  const { rounds, redis, newDirectory, say } = settings
  const subjects = []
  for (const name of names) {
    say(`loading ${counted(objects)} objects into ${name}`)
    const start = name === 'redis' ? inRedis(redis, objects) : inNode(name, objects)
    const directory = await newDirectory()
    const server = await start(directory)
    await server.load(objects)
    await server.kill()
    subjects.push({ name, start, directory })
  }

  const points = []
  for (const commits of logLengths) {
    const samples = new Map(names.map((name) => [name, []]))
    for (let round = 1; round <= rounds; round++) {
      say(`round ${round}: restarting after ${counted(commits)} commits`)
      // The stores take turns, and only one has a process, so none disturbs another's restart.
      for (const subject of subjects) {
        samples.get(subject.name).push(await sample(subject, objects, commits))
      }
    }
    for (const [store, taken] of samples) {
      const middle = (field) => Number(median(taken.map((one) => one[field])).toFixed(2))
      const figures = { fromSpawnMs: middle('fromSpawnMs'), openingMs: middle('openingMs') }
      points.push({ store, objects, commits, ...figures, rounds: taken })
    }
  }
  for (const { directory } of subjects) await rm(directory, { recursive: true })
  return points
}

async function sample({ start, directory }, objects, commits) {
  const writer = await start(directory)
  await writer.read(0)
  const ownCheckpoints = await writer.checkpointAndCommit(commits)
  await writer.kill()
  const { server, milliseconds, openingMs } = await timeRestart(start, directory, objects)
  await server.kill()
  return { fromSpawnMs: milliseconds, openingMs, ownCheckpoints }
}

function inNode(name, objects) {
  return async (directory) => {
    const { ask, ...store } = await startStore(name, directory)
    return {
      ...store,
      load: () => ask('measure', { workload: LOADING, objects }),
      read: (number) => ask('read', { number }),
      /** Resolves with how many more checkpoints the store made by itself, if it can tell. */
      async checkpointAndCommit(commits) {
        await ask('checkpoint')
        const before = await ask('stats')
        await ask('transferExactly', { objects, commits })
        return before && (await ask('stats')).checkpoints - before.checkpoints
      },
    }
  }
}

function inRedis(redis, objects) {
  const anyEntry = (number = randomBelow(objects)) => [keyOf(number), account(number)]
  return async (directory) => {
    const server = await startRedis(redis, directory)
    const checkpointAndCommit = async (commits) => {
      await server.rewrite()
      for (let done = 0; done < commits; done++) await server.write([anyEntry(), anyEntry()])
    }
    return { ...server, checkpointAndCommit }
  }
}
