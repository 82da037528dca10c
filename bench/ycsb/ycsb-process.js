// One store with one set of records, in a process of its own.
import { serve } from '../serve.js'
import { runMix } from './clients.js'
import { DATA_SETS, workloadsOf } from './data-sets.js'
import { Model } from './model.js'
import { operationsOn } from './operations.js'

const [name, directory, dataSetName, size] = process.argv.slice(2)
const dataSet = DATA_SETS[dataSetName]
const { openStore } = await import(`../stores/${name}.js`)
// pactdb runs on its default options, whatever the records are.
const store = await openStore(directory, name.startsWith('pactdb') ? undefined : dataSet.hints)
const model = new Model(dataSet, Number(size))
const operations = operationsOn(store, dataSet, model)

async function load({ batch, keyOf, recordOf }) {
  let elapsed = 0
  for (let first = 0; first < model.size; first += batch) {
    const length = Math.min(batch, model.size - first)
    const entries = Array.from({ length }, (_, i) => [keyOf(first + i), recordOf(first + i, 0)])
    const start = performance.now()
    await store.load(entries)
    elapsed += performance.now() - start
  }
  return { rate: (1000 * model.size) / elapsed }
}

serve({
  async measure({ workload, seconds }) {
    const mix = workloadsOf(dataSet)[workload]
    if (!mix) return load(dataSet)
    await runMix(operations, mix, seconds / 5)
    return runMix(operations, mix, seconds)
  },
  async close() {
    await model.checkAll(store)
    await store.close()
  },
})
