import { comparison, counted, say } from '../report.js'
import { costsOfObjects } from './objects.js'
import { timeEach } from './transactions.js'

const GROWTH = 10

/** `share` is the smaller size, as a share of `--objects`. `measure` resolves with some rows. */
const TABLES = [
  { title: 'for each object', unit: 'objects', share: 1, measure: costsOfObjects },
  {
    title: 'for each write of one transaction',
    unit: 'writes',
    share: 1 / 10,
    measure: async (count, { smaller, newDirectory }) => ({
      'to put and commit, µs': await timeEach(
        'writes',
        count,
        Math.ceil(smaller / 10),
        newDirectory,
      ),
    }),
  },
  {
    title: 'for each transaction that waits for one key',
    unit: 'waiting',
    share: 1 / 1000,
    measure: async (count, { smaller, newDirectory }) => ({
      'with update, µs': await timeEach('updates', count, smaller, newDirectory),
      'with get and then put, µs': await timeEach('upgrades', count, smaller, newDirectory),
    }),
  },
]

/** Yields tables of costs at two sizes. A ratio of 1 means that cost grows as the work does. */
export async function* scaleTables(settings) {
  for (const { title, unit, share, measure } of TABLES) {
    const smaller = Math.ceil(settings.objects * share)
    const sizes = [smaller, GROWTH * smaller]
    const columns = sizes.map((size) => `${counted(size)} ${unit}`)
    const rows = {}
    for (let round = 1; round <= settings.rounds; round++) {
      for (const [i, column] of columns.entries()) {
        say(`round ${round}: ${column}`)
        const costs = await measure(sizes[i], { ...settings, smaller })
        for (const [name, cost] of Object.entries(costs)) {
          ;((rows[name] ??= {})[column] ??= []).push(cost)
        }
      }
    }
    const ratios = [{ heading: 'ratio', of: [columns[1]], to: [columns[0]] }]
    yield comparison(title, rows, Math.min, ratios)
  }
}
