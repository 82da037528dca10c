import { counted } from '../report.js'
import { CHART, chart, lineOf } from './chart.js'
import { CLOCKS, curvesOf } from './curves.js'
import { element, FAINT, group, INK, text } from './svg.js'

const MARGIN = 20
const LINE = 21
const WIDTH = 2 * CHART.width + MARGIN
const LEGEND_COLUMNS = 4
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

/** It has a background of its own, so that it reads the same on a dark page. */
export function plot(results) {
  const curves = curvesOf(results)
  const sections = [
    ...(Object.keys(results.kills).length > 0 ? [killSummary(results.kills)] : []),
    ...(curves.length > 0 ? [legend(curves[0].stores), ...curves.map(chartRow)] : []),
    { height: LINE, parts: [text(MARGIN, 12, results.machine, { 'font-size': 11 })] },
  ]
  let height = MARGIN / 2
  const groups = sections.map((section) => {
    const top = height
    height += section.height
    return group(0, top, section.parts)
  })
  height += MARGIN / 2
  const parts = [
    element('title', {}, 'Commits lost or torn by SIGKILL, and the time to restart'),
    element('rect', { width: WIDTH, height, rx: 8, fill: '#ffffff', stroke: FAINT }),
    ...groups,
  ]
  const frame = { width: WIDTH, height, viewBox: `0 0 ${WIDTH} ${height}` }
  const font = { 'font-family': 'Helvetica, Arial, sans-serif', 'font-size': 13, fill: INK }
  const attributes = { xmlns: 'http://www.w3.org/2000/svg', role: 'img', ...frame, ...font }
  return `${element('svg', attributes, `\n${parts.join('\n')}\n`)}\n`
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

function legend(stores) {
  const entry = (store, i) => {
    const x = MARGIN + (i % LEGEND_COLUMNS) * 215
    const y = LINE * (2 + Math.floor(i / LEGEND_COLUMNS))
    const sample = [x, x + 36].map((end) => [end, y - 4])
    return [lineOf(store, sample), text(x + 44, y, store)]
  }
  const heading = text(MARGIN, LINE, 'Restart to the first read', { 'font-weight': 'bold' })
  const height = LINE * (2 + Math.ceil(stores.length / LEGEND_COLUMNS))
  return { height, parts: [heading, ...stores.flatMap(entry)] }
}

function chartRow(curve) {
  const parts = Object.entries(CLOCKS).map(([clock, meaning], i) =>
    group(MARGIN / 2 + i * CHART.width, 0, chart(curve, clock, `Milliseconds ${meaning}`)),
  )
  return { height: CHART.height, parts }
}
