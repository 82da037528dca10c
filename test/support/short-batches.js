import { Batch } from '../../dist/collections/batches.js'

/**
 * Ends the batches of builds, drops, migrations and sweeps at random while `run` runs. Simulated time
 * stands still within a batch, so a small collection would otherwise always fit in one.
 */
export async function withShortBatches(random, run) {
  const { add } = Batch.prototype
  Batch.prototype.add = function (version) {
    return add.call(this, version) && random(3) > 0
  }
  try {
    return await run()
  } finally {
    Batch.prototype.add = add
  }
}
