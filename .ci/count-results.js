// Adds up the summaries that end tap's reports, such as `# { total: 9, pass: 8, fail: 1 }`.
import { readFileSync } from 'node:fs'

let passed = 0
let failed = 0
for (const path of process.argv.slice(2)) {
  const summary = readFileSync(path, 'utf8')
    .match(/^# \{ total: .*$/gm)
    ?.at(-1)
  if (summary === undefined) throw new Error(`${path} has no summary: its run did not finish`)
  const count = (name) => Number(new RegExp(`${name}: (\\d+)`).exec(summary)?.[1] ?? 0)
  passed += count('pass')
  // No test may be skipped here.
  failed += count('total') - count('pass')
}
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed === 0 && passed > 0 ? 0 : 1
