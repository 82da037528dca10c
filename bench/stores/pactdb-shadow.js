import { openStore as openPactdb } from './pactdb.js'

export { restore } from './pactdb.js'

export function openStore(directory, options) {
  return openPactdb(directory, { ...options, recovery: 'shadow' })
}
