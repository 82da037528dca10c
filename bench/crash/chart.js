import { counted } from '../report.js'
import { element, FAINT, text } from './svg.js'

export const CHART = { width: 440, height: 290 }
const AREA = { left: 62, right: 400, top: 32, bottom: 232 }

/** Okabe and Ito's colours, and dashes, so that the lines differ for colour-blind readers too. */
const STYLES = {
  pactdb: ['#0072b2', 3, 'none'],
  'pactdb-shadow': ['#d55e00', 3, 'none'],
  'pactdb-mirror': ['#0072b2', 3, '3 4'],
  'pactdb-shadow-mirror': ['#d55e00', 3, '3 4'],
  'better-sqlite3': ['#009e73', 1.5, '8 3'],
  lmdb: ['#444444', 1.5, '2 3'],
  level: ['#cc79a7', 1.5, '8 3 2 3'],
  redis: ['#e69f00', 1.5, 'none'],
}

export function lineOf(store, corners) {
  const [stroke, width, dashes] = STYLES[store]
  const points = corners.map((corner) => corner.map((n) => n.toFixed(1)).join(',')).join(' ')
  const style = { fill: 'none', stroke, 'stroke-width': width, 'stroke-dasharray': dashes }
  return element('polyline', { points, ...style })
}

/** One clock of one curve. Time is on a logarithmic axis, and so are the objects. */
export function chart({ points, x, label, stores, steps }, clock, title) {
  const ticks = timeTicks(points.map((point) => point[clock]))
  const across = scale(steps, AREA.left, AREA.right, x === 'objects' ? Math.log : Number)
  const up = scale(ticks, AREA.bottom, AREA.top, Math.log)
  const rule = (x1, y1, x2, y2) => element('line', { x1, y1, x2, y2, stroke: FAINT })
  const centred = { 'text-anchor': 'middle' }

  const series = (store) => {
    const own = points.filter((point) => point.store === store)
    const corners = own.map((point) => [across(point[x]), up(point[clock])])
    const dot = ([cx, cy]) => element('circle', { cx, cy, r: 3, fill: STYLES[store][0] })
    return [lineOf(store, corners), ...corners.map(dot)]
  }
  return [
    text(AREA.left, 18, title, { 'font-weight': 'bold' }),
    ...ticks.flatMap((tick) => [
      rule(AREA.left, up(tick), AREA.right, up(tick)),
      text(AREA.left - 8, up(tick) + 4, counted(tick), { 'text-anchor': 'end' }),
    ]),
    ...steps.flatMap((step) => [
      rule(across(step), AREA.top, across(step), AREA.bottom),
      text(across(step), AREA.bottom + 18, counted(step), centred),
    ]),
    text((AREA.left + AREA.right) / 2, AREA.bottom + 38, label, centred),
    // pactdb comes first, and is drawn on top.
    ...stores.toReversed().flatMap(series),
  ]
}

function scale(ascending, from, to, warp) {
  const [least, most] = [warp(ascending[0]), warp(ascending.at(-1))]
  return (value) =>
    from + (to - from) * (most > least ? (warp(value) - least) / (most - least) : 0.5)
}

/** The run of 1, 2, 5, 10 and so on that encloses the times. */
function timeTicks(times) {
  const all = Array.from({ length: 30 }, (_, i) => [1, 2, 5][i % 3] * 10 ** (Math.floor(i / 3) - 3))
  const first = all.findLastIndex((tick) => tick <= Math.min(...times))
  return all.slice(first, all.findIndex((tick) => tick > Math.max(...times)) + 1)
}
