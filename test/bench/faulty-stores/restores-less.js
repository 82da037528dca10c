import { keyOf } from '../../../bench/accounts.js'
import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'
import { restore as restoreSoundly } from '../../../dist/index.js'

let isRestored = false

export async function restore(from, into, options) {
  await restoreSoundly(from, into, options)
  isRestored = true
}

/** Once restored, it has the right position, but lacks one account. */
export async function openStore(directory, options) {
  const store = await openSoundStore(directory, options)
  const scan = (visit) => store.scan((key, value) => key === keyOf(0) || visit(key, value))
  return isRestored ? { ...store, scan } : store
}
