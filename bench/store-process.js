// One store in a process of its own, which does what its parent asks.
import { keyOf, randomBelow } from './accounts.js'
import { serve } from './serve.js'

const [name, directory] = process.argv.slice(2)
const { openStore } = await import(`./stores/${name}.js`)
const startupMs = performance.now()
const store = await openStore(directory)

const commands = {
  async measure({ workload, ...settings }) {
    const { loadings, workloads } = await import('./workloads.js')
    return (workloads[workload] ?? loadings[workload])(store, settings)
  },
  async startTransfers({ objects }) {
    const { transfers } = await import('./workloads.js')
    void transfers({ clients: 64 })(store, { objects, seconds: 600 })
  },
  read: ({ number }) => store.get(keyOf(number)),
  async readMany({ objects }) {
    for (let i = 0; i < objects / 20; i++) await store.get(keyOf(randomBelow(objects)))
  },
  async transferExactly(settings) {
    const { transferExactly } = await import('./workloads.js')
    await transferExactly(store, settings)
  },
  checkpoint: async () => void (await store.checkpoint?.()),
  stats: () => store.stats?.(),
  close: () => store.close(),
}

serve(commands, startupMs)
