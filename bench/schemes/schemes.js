import { SCHEMES } from '../../test/support/schemes.js'
import { chartRow, figure, legend } from '../chart.js'
import { startChild } from '../processes.js'
import { counted, machine, median, rounded, say, table } from '../report.js'

const NAMES = Object.keys(SCHEMES)
const BASE = { accounts: 1000, readOnlyPercent: 50, length: 4 }

/** Each is varied alone, with the others as in `BASE`. */
const AXES = {
  accounts: { label: 'accounts', steps: [10, 100, 1000, 10_000, 100_000], warp: Math.log },
  readOnlyPercent: { label: '% of transactions only read', steps: [0, 50, 90, 99] },
  length: { label: 'keys a transaction', steps: [2, 4, 8, 16, 32], warp: Math.log },
}

/** Resolves with the rounds of each scheme, by axis and then by step. */
export async function measureSchemes({ rounds, seconds, newDirectory }) {
  const module = new URL('scheme-process.js', import.meta.url)
  const size = String(AXES.accounts.steps.at(-1))
  const children = {}
  for (const name of NAMES) {
    children[name] = await startChild(name, module, [name, await newDirectory(), size])
  }
  const results = {}
  for (let round = 1; round <= rounds; round++) {
    for (const [axis, { label, steps }] of Object.entries(AXES)) {
      say(`round ${round}: schemes by ${label}`)
      for (const step of steps) {
        const ofStep = ((results[axis] ??= {})[step] ??= {})
        const settings = { point: { ...BASE, [axis]: step }, seconds }
        for (const name of NAMES)
          (ofStep[name] ??= []).push(await children[name].ask('measure', settings))
      }
    }
  }
  for (const child of Object.values(children)) {
    await child.ask('close')
    await child.kill()
  }
  return results
}

function figureOf(results, axis, step, name, measure) {
  return median(results[axis][step][name].map((round) => round[measure]))
}

export function schemeTable(results) {
  const lines = Object.entries(AXES).flatMap(([axis, { label, steps }]) =>
    steps.map((step) => [
      `${counted(step)} ${label}`.replace(' %', '%'),
      ...NAMES.map((name) => rounded(figureOf(results, axis, step, name, 'rate'))),
    ]),
  )
  return table(['transactions a second', ...NAMES], lines)
}

export function schemePlot(results) {
  const chartsOf = ([axis, settings]) =>
    Object.entries({ rate: 'Transactions a second', tries: 'Tries for each' }).map(
      ([measure, title]) => {
        const curveOf = (name) =>
          settings.steps.map((step) => [step, figureOf(results, axis, step, name, measure)])
        return {
          ...settings,
          title,
          series: Object.fromEntries(NAMES.map((name) => [name, curveOf(name)])),
        }
      },
    )
  const title = 'The schemes by contention, share of reads and length of transaction'
  const rows = Object.entries(AXES).map(chartsOf).map(chartRow)
  return figure(title, [legend(title, NAMES), ...rows], machine())
}
