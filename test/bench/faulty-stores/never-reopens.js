import { readdirSync } from 'node:fs'
import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

export function openStore(directory) {
  if (readdirSync(directory).length > 0) throw new Error('This store opens only once')
  return openSoundStore(directory)
}
