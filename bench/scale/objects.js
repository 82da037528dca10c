import { rm } from 'node:fs/promises'
import { startStore } from '../processes.js'
import { inNode, timeRestart } from '../restart/restart.js'
import { LOADING, READING } from '../workloads.js'

/** Loads a store, kills it after a checkpoint, restarts it and reads. Each cost is for one object. */
export async function costsOfObjects(objects, { seconds, newDirectory }) {
  const directory = await newDirectory()
  const loader = await startStore('pactdb', directory)
  const emptyMegabytes = loader.residentMegabytes()
  const loadRate = await loader.ask('measure', { workload: LOADING, objects })
  await loader.ask('checkpoint')
  await loader.kill()

  const { start } = inNode('pactdb', objects)
  const { server, openingMs } = await timeRestart(start, directory, objects)
  // pactdb builds its hash index as it is read.
  await server.readMany()
  const readRate = await server.ask('measure', { workload: READING, objects, seconds })
  const megabytes = server.residentMegabytes() - emptyMegabytes
  await server.kill()
  await rm(directory, { recursive: true })

  return {
    'loading, µs': 1e6 / loadRate,
    'restart after kill -9, µs': (1000 * openingMs) / objects,
    'a random read, µs': 1e6 / readRate,
    'resident memory, bytes': (1e6 * megabytes) / objects,
  }
}
