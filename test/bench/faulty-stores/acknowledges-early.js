import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** More than there are clients, so that every kill finds an acknowledged commit still held. */
const HELD_BACK = 100

/** Acknowledges a commit, and writes it only when many more have come. */
export async function openStore(directory) {
  const store = await openSoundStore(directory)
  const held = []
  return {
    scan: store.scan,
    async load(entries) {
      held.push(entries)
      if (held.length > HELD_BACK) await store.load(held.shift())
    },
    async close() {
      for (const entries of held) await store.load(entries)
      await store.close()
    },
  }
}
