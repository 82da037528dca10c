import { Session } from 'node:inspector/promises'

const DIST = new URL('.', import.meta.resolve('pactdb')).href

const session = new Session()
session.connect()
await session.post('Profiler.enable')
await session.post('Profiler.startPreciseCoverage', { callCount: true, detailed: false })

/**
 * How many calls of the package's functions the work makes. Unlike a time, it is the same on a busy
 * machine, so a test can tell linear growth from quadratic. Work that V8 does itself is not counted.
 */
export async function countCalls(work) {
  await session.post('Profiler.takePreciseCoverage')
  await work()
  const { result } = await session.post('Profiler.takePreciseCoverage')
  return result
    .filter(({ url }) => url.startsWith(DIST))
    .flatMap(({ functions }) => functions)
    .reduce((calls, { ranges }) => calls + ranges[0].count, 0)
}
