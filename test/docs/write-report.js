// npm run api    writes the report of the public API anew
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { readEntries } from './exports.js'
import { ROOT } from './pages.js'
import { REPORT, reportOf } from './report.js'

writeFileSync(join(ROOT, REPORT), reportOf(readEntries()))
