// npm run sim -- --seed N [--trace]    replays one seed
// npm run sim -- --minutes M           runs on, from --seed or from a random one
//   --only log,shadow+mirror           skips the seeds of the other set-ups
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { describeSeed, SET_UPS, simulate } from './simulate.js'

const text = { type: 'string' }
const { values } = parseArgs({
  options: { seed: text, minutes: text, only: text, trace: { type: 'boolean' } },
})
const first = Number(values.seed ?? randomInt(2 ** 30))
const minutes = Number(values.minutes ?? (values.seed === undefined ? 1 : 0))
if (!Number.isInteger(first) || first < 0 || !(minutes >= 0)) {
  throw new TypeError('--seed must be a whole number, and --minutes a number')
}
const only = values.only?.split(',') ?? SET_UPS
if (!only.every((name) => SET_UPS.includes(name))) {
  throw new TypeError(`--only takes any of ${SET_UPS.join(',')}`)
}

const totals = {}
const report = (last) => {
  console.log(`Seeds ${first} to ${last}: no fault`)
  for (const [setUp, counts] of Object.entries(totals)) {
    const parts = Object.entries(counts).map(([name, count]) => `${name} ${count}`)
    console.log(`  ${setUp}: ${parts.join(', ')}`)
  }
}

let reportedAt = 0
for (let seed = first; ; seed++) {
  const { setUp } = describeSeed(seed)
  if (!only.includes(setUp)) continue
  const counts = await simulate(seed, values.trace ? { trace: console.log } : {})
  const own = (totals[setUp] ??= {})
  for (const [name, count] of Object.entries(counts)) own[name] = (own[name] ?? 0) + count
  const isLast = performance.now() >= minutes * 60_000
  if (isLast || performance.now() - reportedAt > 30_000) {
    reportedAt = performance.now()
    report(seed)
  }
  if (isLast) break
  // Lets the garbage collector finish with what the lives left behind.
  await new Promise(setImmediate)
}
