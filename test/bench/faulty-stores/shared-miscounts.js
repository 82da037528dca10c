import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** It drops each `put`, runs each transaction of one key twice, and leaves out any second key. */
export async function openStore(directory, options) {
  const store = await openSoundStore(directory, options)
  return {
    ...store,
    // It waits for a write all the same, so that its client leaves the others a turn.
    put: () => store.put('a dropped write', true),
    async increment(keys) {
      await store.increment(keys.slice(0, 1))
      if (keys.length === 1) await store.increment(keys)
    },
  }
}
