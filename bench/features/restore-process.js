// @ts-check
// Makes a history, or restores from it. Each runs in a process of its own, for a true peak of memory.
import { createHash } from 'node:crypto'
import { join } from 'node:path'
import { distOf, importEngine } from '../builds.js'
import { ENCRYPTION } from '../encryption.js'
import { peakResidentBytes } from '../peak-memory.js'
import { serve } from '../serve.js'
import { adapt } from '../stores/pactdb-adapter.js'
import { load, transferExactly } from '../workloads.js'

/** @typedef {{ directory: string, isEncrypted: boolean, size: number }} Task */

const { open, restore } = await importEngine(distOf('today'))

serve({
  /** @param {Task} task */
  async prepare({ directory, isEncrypted, size }) {
    const encryption = isEncrypted ? ENCRYPTION : undefined
    // History begins after the loading, so that the accounts are in its base copy.
    const loaded = await open(join(directory, 'store'), { encryption })
    await load(adapt(loaded), { objects: size })
    await loaded.close()
    const history = { directory: join(directory, 'history'), maxBytes: Infinity }
    const db = await open(join(directory, 'store'), { encryption, history, durability: 'relaxed' })
    await transferExactly(adapt(db), { objects: size, commits: size })
    return digestAndClose(db)
  },
  /** @param {Task} task */
  async restore({ directory, isEncrypted }) {
    const encryption = isEncrypted ? ENCRYPTION : undefined
    const into = join(directory, 'restored')
    const before = performance.now()
    await restore(join(directory, 'history'), into, { encryption })
    const costs = { seconds: (performance.now() - before) / 1000, peakBytes: peakResidentBytes() }
    return { ...costs, digest: await digestAndClose(await open(into, { encryption })) }
  },
})

/** @param {import('pactdb').Store} db */
async function digestAndClose(db) {
  const hash = createHash('sha256').update(db.position)
  for (const entry of db.range()) hash.update(JSON.stringify(entry))
  await db.close()
  return hash.digest('hex')
}
