import { mirrored } from './mirrored.js'
import { openStore as openOneCopy } from './pactdb.js'

export { restore } from './pactdb.js'

export const openStore = mirrored(openOneCopy)
