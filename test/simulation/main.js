// npm run sim -- --seed N [--trace]    replays one seed
// npm run sim -- --minutes M           runs on, from --seed or from a random one
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { simulate } from './simulate.js'

const { values } = parseArgs({
  options: { seed: { type: 'string' }, minutes: { type: 'string' }, trace: { type: 'boolean' } },
})
const first = Number(values.seed ?? randomInt(2 ** 30))
const minutes = Number(values.minutes ?? (values.seed === undefined ? 1 : 0))
if (!Number.isInteger(first) || first < 0 || !(minutes >= 0)) {
  throw new TypeError('--seed must be a whole number, and --minutes a number')
}

const totals = {}
const report = (last) => {
  const counts = Object.entries(totals).map(([name, count]) => `${name} ${count}`)
  console.log(`Seeds ${first} to ${last}: no fault in ${counts.join(', ')}`)
}

let reportedAt = 0
for (let seed = first; ; seed++) {
  const counts = await simulate(seed, values.trace ? { trace: console.log } : {})
  for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count
  const isLast = performance.now() >= minutes * 60_000
  if (isLast || performance.now() - reportedAt > 30_000) {
    reportedAt = performance.now()
    report(seed)
  }
  if (isLast) break
  // Lets the garbage collector finish with what the lives left behind.
  await new Promise(setImmediate)
}
