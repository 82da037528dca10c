import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import t from 'tap'

function runExample(name) {
  const example = join(import.meta.dirname, '../../examples', name)
  return execFileSync(process.execPath, [example], { encoding: 'utf8' })
}

t.test('the demo kills its bank, and finds every transfer', async (t) => {
  const output = runExample('crash-demo.js')
  t.match(output, /Recovery took \d+ ms/)
  t.match(output, /ok +([\d,]+) of \1 acknowledged transfers are there/)
  t.match(output, /ok +the money adds up to 1,000,000 of 1,000,000/)
})

t.test('the demo kills a coordinator in mid-commit, and its restart finishes it', async (t) => {
  const output = runExample('federation-demo.js')
  t.match(output, /SIGKILL.*\n +y has 100, in doubt and waiting for x\n +z has 100, in doubt/)
  t.match(output, /started again.*\n +x has 70\n +y has 120\n +z has 110\n/)
  t.match(output, /ok +nothing is left in doubt or undelivered/)
})
