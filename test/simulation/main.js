// npm run sim -- --seed N [--trace]    replays one seed
// npm run sim -- --minutes M           runs on, from --seed or from a random one
//   --only log,shadow+mirror           skips the seeds of the other set-ups
//   --only history,upgrade             a part of a name stands for all set-ups that have it
//   --share 0.1                        tries a tenth of the crashes and failures of each seed
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { BASIC_SET_UPS, describeSeed, FIRST_FULL_SEED, SET_UPS, setUpsNamed } from './set-ups.js'
import { simulate } from './simulate.js'

const text = { type: 'string' }
const { values } = parseArgs({
  options: { seed: text, minutes: text, only: text, share: text, trace: { type: 'boolean' } },
})
const first = Number(values.seed ?? FIRST_FULL_SEED + randomInt(2 ** 30))
const minutes = Number(values.minutes ?? (values.seed === undefined ? 1 : 0))
if (!Number.isInteger(first) || first < 0 || !(minutes >= 0)) {
  throw new TypeError('--seed must be a whole number, and --minutes a number')
}
const share = Number(values.share ?? 1)
if (!(share > 0 && share <= 1)) throw new TypeError('--share must be above 0, and at most 1')
const named = values.only?.split(',').map(setUpsNamed) ?? [SET_UPS]
if (named.some((setUps) => setUps.length === 0)) {
  throw new TypeError(`--only takes any of these, or parts of them: ${SET_UPS.join(',')}`)
}
const only = named.flat()
if (first < FIRST_FULL_SEED && !only.some((setUp) => BASIC_SET_UPS.includes(setUp))) {
  throw new TypeError(`These set-ups have the seeds from ${FIRST_FULL_SEED} on`)
}

// A life makes many buffers of a few kilobytes, which are much cheaper from a pool.
Buffer.poolSize = 256 * 1024

const totals = {}
const report = (last) => {
  const states = Object.values(totals).reduce((sum, counts) => sum + counts.crashStates, 0)
  console.log(`Seeds ${first} to ${last}: no fault in ${states} crash states`)
  for (const [setUp, counts] of Object.entries(totals)) {
    const parts = Object.entries(counts).map(([name, count]) => `${name} ${count}`)
    console.log(`  ${setUp}: ${parts.join(', ')}`)
  }
}

let reportedAt = 0
for (let seed = first; ; seed++) {
  const { setUp } = describeSeed(seed)
  if (!only.includes(setUp)) continue
  const counts = await simulate(seed, { share, trace: values.trace ? console.log : undefined })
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
