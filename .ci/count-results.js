// node count-results.js FAILED_STEPS REPORT...
// Adds up the summaries that end tap's reports, such as `# { total: 9, pass: 8, fail: 1 }`.
import { existsSync, readFileSync } from 'node:fs'

const [failedSteps, ...reports] = process.argv.slice(2)

let passed = 0
let failed = 0
for (const path of reports) {
  const report = existsSync(path) ? readFileSync(path, 'utf8') : ''
  const summary = report.match(/^# \{ total: .*$/gm)?.at(-1)
  if (summary === undefined) {
    console.log(`${path} has no summary: its run did not finish`)
    failed++
    continue
  }
  const count = (name) => Number(new RegExp(`${name}: (\\d+)`).exec(summary)?.[1] ?? 0)
  passed += count('pass')
  // No test may be skipped here, and nor may a whole file.
  const skips = report.match(/^ *(ok .*|1\.\.0) # SKIP/gm)?.length ?? 0
  failed += Math.max(count('total') - count('pass'), skips)
}
// A step such as ESLint fails with no assertion, and the last line must still show it.
failed = Math.max(failed, Number(failedSteps))
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed === 0 && passed > 0 ? 0 : 1
