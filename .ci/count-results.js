// node count-results.js FAILED_STEPS REPORT...
// Adds up the totals of tap's reports.
import { existsSync, readFileSync } from 'node:fs'
import { totalsIn } from './totals.js'

const [failedSteps, ...reports] = process.argv.slice(2)

let passed = 0
let failed = 0
for (const path of reports) {
  const report = existsSync(path) ? readFileSync(path, 'utf8') : ''
  const totals = totalsIn(report)
  if (totals === undefined) {
    console.log(`${path} has no summary: its run did not finish`)
    failed++
    continue
  }
  passed += totals.pass
  // No test may be skipped here, and nor may a whole file.
  const skips = report.match(/^ *(ok .*|1\.\.0) # SKIP/gm)?.length ?? 0
  failed += Math.max(totals.total - totals.pass, skips)
}
// A step such as ESLint fails with no assertion, and the last line must still show it.
failed = Math.max(failed, Number(failedSteps))
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed === 0 && passed > 0 ? 0 : 1
