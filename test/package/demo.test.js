import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import t from 'tap'

t.test('the demo kills its bank, and finds every transfer', async (t) => {
  const demo = join(import.meta.dirname, '../../examples/crash-demo.js')
  const output = execFileSync(process.execPath, [demo], { encoding: 'utf8' })
  t.match(output, /Recovery took \d+ ms/)
  t.match(output, /ok +([\d,]+) of \1 acknowledged transfers are there/)
  t.match(output, /ok +the money adds up to 1,000,000 of 1,000,000/)
})
