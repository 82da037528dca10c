import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** Every process says that it is the owner. */
export async function openStore(directory, options) {
  return { ...(await openSoundStore(directory, options)), role: () => 'owner' }
}
