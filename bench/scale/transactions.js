import { rm } from 'node:fs/promises'
import { startChild } from '../processes.js'

/** So that compiling is not counted against the smaller size, where it would flatter the ratio. */
const WARM_UPS = 3

/** Microseconds for each of `count` writes or waiters. `kind` names a case of the process. */
export async function timeEach(kind, count, warmUpCount, newDirectory) {
  const child = await startChild('pactdb', new URL('transaction-process.js', import.meta.url))
  const time = async (count) => {
    const directory = await newDirectory()
    const milliseconds = await child.ask('measure', { kind, count, directory })
    await rm(directory, { recursive: true })
    return milliseconds
  }
  for (let i = 0; i < WARM_UPS; i++) await time(warmUpCount)
  const milliseconds = await time(count)
  await child.kill()
  return (1000 * milliseconds) / count
}
