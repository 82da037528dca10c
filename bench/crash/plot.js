import { chartRow, figure, legend, LINE, MARGIN } from '../chart.js'
import { counted } from '../report.js'
import { text } from '../svg.js'
import { CLOCKS, curvesOf } from './curves.js'

/** Where each of the columns ends. They leave room for a wide font. */
const COLUMN_ENDS = [250, 360, 490, 590, 675, 760, 880]
const KILL_COLUMNS = {
  kills: ({ kills }) => kills,
  'in recovery': ({ phases }) => phases.recovery,
  'in checkpoints': ({ phases }) => phases.checkpoint,
  commits: ({ acknowledged }) => acknowledged,
  lost: ({ lost }) => lost,
  torn: ({ torn }) => torn,
  'other faults': ({ garbled, failures }) => garbled + failures,
}

export function plot(results) {
  const curves = curvesOf(results)
  const sections = [
    ...(Object.keys(results.kills).length > 0 ? [killSummary(results.kills)] : []),
    ...(curves.length > 0 ? [legend('Restart to the first read', curves[0].stores)] : []),
    ...curves.map(chartsOf).map(chartRow),
  ]
  const title = 'Commits lost or torn by SIGKILL, and the time to restart'
  return figure(title, sections, results.machine)
}

function killSummary(tallies) {
  const rows = [
    ['Killed with SIGKILL', ...Object.keys(KILL_COLUMNS)],
    ...Object.entries(tallies).map(([name, tally]) => [
      name,
      ...Object.values(KILL_COLUMNS).map((count) => counted(count(tally))),
    ]),
  ]
  const parts = rows.flatMap(([name, ...cells], row) => {
    const y = LINE * (row + 1)
    const weight = row === 0 ? { 'font-weight': 'bold' } : {}
    const cell = (words, i) => text(COLUMN_ENDS[i], y, words, { 'text-anchor': 'end', ...weight })
    return [text(MARGIN, y, name, weight), ...cells.map(cell)]
  })
  return { height: LINE * (rows.length + 1), parts }
}

function chartsOf({ points, x, label, stores, steps }) {
  return Object.entries(CLOCKS).map(([clock, meaning]) => {
    const curveOf = (store) =>
      points.filter((point) => point.store === store).map((point) => [point[x], point[clock]])
    const series = Object.fromEntries(stores.map((store) => [store, curveOf(store)]))
    const warp = x === 'objects' ? Math.log : Number
    return { title: `Milliseconds ${meaning}`, label, steps, warp, series }
  })
}
