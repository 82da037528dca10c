import { rmSync } from 'node:fs'
import { sizeOf } from './disk-size.js'
import { startStore } from './processes.js'
import { rounded, table, times } from './report.js'
import { LOADING } from './workloads.js'

const SAMPLE_EVERY_MS = 5

/** The size of a store's directory, seen from outside, while 64 clients overwrite its objects. */
export async function measureSpace(name, directory, { objects, seconds }) {
  const store = await startStore(name, directory)
  await store.ask('measure', { workload: LOADING, objects })
  const before = await store.ask('stats')

  let peakBytes = 0
  const sample = () => (peakBytes = Math.max(peakBytes, sizeOf(directory)))
  const sampler = setInterval(sample, SAMPLE_EVERY_MS)
  await store.ask('measure', { workload: 'transfers, 64 clients', objects, seconds })
  clearInterval(sampler)
  // Taken before any close, which would have the chance to tidy up.
  const finalBytes = sizeOf(directory)
  const { liveBytes, commits, checkpoints } = await store.ask('stats')
  await store.kill()
  rmSync(directory, { recursive: true })

  return {
    overwrites: (2 * (commits - before.commits)) / objects,
    checkpoints: checkpoints - before.checkpoints,
    liveBytes,
    peakBytes: Math.max(peakBytes, finalBytes),
    finalBytes,
  }
}

export function spaceTable(results, { seconds }) {
  const rows = {
    'overwrites for each object': ({ overwrites }) => rounded(overwrites),
    checkpoints: ({ checkpoints }) => String(checkpoints),
    'live data, MB': ({ liveBytes }) => rounded(liveBytes / 1e6),
    'peak size, MB': ({ peakBytes }) => rounded(peakBytes / 1e6),
    'final size, MB': ({ finalBytes }) => rounded(finalBytes / 1e6),
    'peak ÷ live data': ({ peakBytes, liveBytes }) => times(peakBytes / liveBytes),
    'final ÷ live data': ({ finalBytes, liveBytes }) => times(finalBytes / liveBytes),
  }
  return table(
    [`space over ${seconds} s of overwriting`, ...Object.keys(results)],
    Object.entries(rows).map(([name, cell]) => [name, ...Object.values(results).map(cell)]),
  )
}
