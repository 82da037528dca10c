// npm run sim:federation -- --seed N [--trace]    replays one schedule
// npm run sim:federation -- --schedules N         runs so many, from --seed or from a random one
// --mode 2pc|etcd|3pc says how the nodes commit, and --scheme how they keep transactions apart.
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { SCHEMES } from '../../support/schemes.js'
import { runSchedule, runSchedules } from './schedule.js'

const text = { type: 'string' }
const { values } = parseArgs({
  options: { seed: text, schedules: text, mode: text, scheme: text, trace: { type: 'boolean' } },
})
const first = Number(values.seed ?? randomInt(2 ** 30))
const count = Number(values.schedules ?? (values.seed === undefined ? 1000 : 1))
if (![first, count - 1].every((number) => Number.isInteger(number) && number >= 0)) {
  throw new TypeError('--seed and --schedules must be whole numbers')
}

const { mode = '2pc', scheme = 'locking' } = values
if (!Object.hasOwn(SCHEMES, scheme))
  throw new TypeError(`--scheme must be one of ${Object.keys(SCHEMES).join(', ')}`)
if (!['2pc', 'etcd', '3pc'].includes(mode)) throw new TypeError('--mode must be 2pc, etcd or 3pc')

function report(totals) {
  const parts = Object.entries(totals).map(([name, total]) => `${name} ${total}`)
  console.log(`From seed ${first}, no fault: ${parts.join(', ')}`)
}

if (values.trace) {
  report(await runSchedule(first, console.log, mode, scheme))
} else {
  const reportSome = (totals) =>
    totals.schedules % 1000 === 0 && totals.schedules < count && report(totals)
  report(await runSchedules(first, count, { onEach: reportSome, mode, scheme }))
}
