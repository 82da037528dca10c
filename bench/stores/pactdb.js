import { open } from '../../dist/index.js'
import { adapt } from './pactdb-adapter.js'

export { restore } from '../../dist/index.js'

export async function openStore(directory, options) {
  return adapt(await open(directory, options))
}
