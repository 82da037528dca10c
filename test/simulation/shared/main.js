// npm run sim:shared -- --seed N [--trace]    replays one seed
// npm run sim:shared -- --minutes M           runs on, from --seed or from a random one
//   --only rough|calm|kills|failures          plays just that part of each seed
//   --kill-at STEP, --fail-at CALL            replays one run of the seed's calm story
//   --stride N                                kills or fails at only every Nth step or call
//   --relaxed                                 skips the seeds whose durability is strict
//   --collections                             adds a collection and a queue to each story
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { addTo, failEachCall, killAtEachStep, playCalm, playRough, setUpOf } from './story.js'

/** A calm story is replayed a thousand times or more, so a long run takes only one seed's in so many. */
const SEEDS_PER_CALM_STORY = 499

const text = { type: 'string' }
const { values } = parseArgs({
  options: {
    ...{ seed: text, minutes: text, only: text, stride: text, 'kill-at': text, 'fail-at': text },
    trace: { type: 'boolean' },
    relaxed: { type: 'boolean' },
    collections: { type: 'boolean' },
  },
})
const [seed, killAt, failAt, stride] = ['seed', 'kill-at', 'fail-at', 'stride'].map((name) => {
  if (values[name] !== undefined && !/^\d+$/.test(values[name]))
    throw new TypeError(`--${name} must be a whole number`)
  return values[name] && Number(values[name])
})
const first = seed ?? randomInt(2 ** 30)
const minutes = Number(values.minutes ?? (seed === undefined ? 1 : 0))
if (!(minutes >= 0)) throw new TypeError('--minutes must be a number')
const trace = values.trace ? console.log : undefined
const hasCollections = values.collections

const PARTS = {
  rough: (seed) => playRough(seed, { trace, hasCollections }),
  calm: (seed) => playCalm(seed, { killAt, failAt, trace, hasCollections }),
  kills: (seed) => killAtEachStep(seed, stride || 1, { hasCollections }),
  failures: (seed) => failEachCall(seed, stride || 1, { hasCollections }),
}
const only = values.only ?? ((killAt ?? failAt) === undefined ? undefined : 'calm')
if (only !== undefined && !Object.hasOwn(PARTS, only))
  throw new TypeError(`--only must be one of ${Object.keys(PARTS).join(', ')}`)

function partsOf(seed) {
  if (values.relaxed && setUpOf(seed).options.durability !== 'relaxed') return []
  if (only !== undefined) return [only]
  const isWhole = minutes === 0 || seed % SEEDS_PER_CALM_STORY === 0
  return isWhole ? ['rough', 'kills', 'failures'] : ['rough']
}

const totals = {}
let reportedAt = 0
for (let seed = first, isLast = false; !isLast; seed++) {
  for (const part of partsOf(seed)) addTo(totals, await PARTS[part](seed))
  isLast = performance.now() >= minutes * 60_000
  if (isLast || performance.now() - reportedAt > 30_000) {
    reportedAt = performance.now()
    const parts = Object.entries(totals).map(([name, total]) => `${name} ${total}`)
    console.log(`Seeds ${first} to ${seed}, no fault: ${parts.join(', ')}`)
  }
  // Lets the garbage collector finish with what the story left behind.
  await new Promise(setImmediate)
}
