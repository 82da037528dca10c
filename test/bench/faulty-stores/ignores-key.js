import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

/** Drops the option `encryption`. */
export function openStore(directory) {
  return openSoundStore(directory)
}
