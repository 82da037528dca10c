import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** It gives the callers of every transaction an error. */
export async function openStore(directory, options) {
  const error = Object.assign(new Error('The owner has gone'), { code: 'PACT_OUTCOME_UNKNOWN' })
  return { ...(await openSoundStore(directory, options)), increment: () => Promise.reject(error) }
}
