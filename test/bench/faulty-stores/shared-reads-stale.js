import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** Its plain `get` shows each counter as it was one commit earlier, and no account at all. */
export async function openStore(directory, options) {
  const store = await openSoundStore(directory, options)
  return { ...store, get: (key) => (store.get(key) > 1 ? store.get(key) - 1 : undefined) }
}
