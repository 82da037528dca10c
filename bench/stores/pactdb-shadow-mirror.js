import { mirrored } from './mirrored.js'
import { openStore as openOneCopy } from './pactdb-shadow.js'

export { restore } from './pactdb.js'

export const openStore = mirrored(openOneCopy)
