import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** Writes a transaction's first key, and then the rest, and acknowledges only after both. */
export async function openStore(directory) {
  const store = await openSoundStore(directory)
  let commits = 0
  return {
    scan: store.scan,
    close: store.close,
    async load([first, ...rest]) {
      const isStalled = ++commits === 2
      await store.load([first])
      // One client waits halfway for good, so that no kill can miss the gap.
      if (isStalled) await new Promise(() => undefined)
      await store.load(rest)
    },
  }
}
