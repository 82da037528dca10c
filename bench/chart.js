import { counted } from './report.js'
import { element, FAINT, group, INK, text } from './svg.js'

export const CHART = { width: 440, height: 290 }
export const MARGIN = 20
export const LINE = 21
const WIDTH = 2 * CHART.width + MARGIN
const AREA = { left: 62, right: 400, top: 32, bottom: 232 }
const LEGEND_COLUMNS = 4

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
  locking: ['#0072b2', 3, 'none'],
  optimistic: ['#d55e00', 3, 'none'],
  timestamp: ['#009e73', 3, '8 3'],
  'wound-wait': ['#cc79a7', 1.5, '8 3 2 3'],
  'wait-die': ['#444444', 1.5, '2 3'],
  timeout: ['#e69f00', 1.5, 'none'],
}

export function colourOf(name) {
  return STYLES[name][0]
}

function lineOf(name, corners) {
  const [stroke, width, dashes] = STYLES[name]
  const points = corners.map((corner) => corner.map((n) => n.toFixed(1)).join(',')).join(' ')
  const style = { fill: 'none', stroke, 'stroke-width': width, 'stroke-dasharray': dashes }
  return element('polyline', { points, ...style })
}

/**
 * `series` maps each name to its `[step, value]` points. Values are on a logarithmic axis, unless
 * it `isTrace`: that has too many points for dots, and an even axis from zero.
 */
export function chart({ title, label, steps, warp = Number, series, isTrace }) {
  const lines = Object.entries(series)
  const values = lines.flatMap(([, points]) => points.map(([, value]) => value))
  const ticks = isTrace ? ticksUpTo(Math.max(...values)) : ticksAround(values)
  const across = scale(steps, AREA.left, AREA.right, warp)
  const up = scale(ticks, AREA.bottom, AREA.top, isTrace ? Number : Math.log)
  const rule = (x1, y1, x2, y2) => element('line', { x1, y1, x2, y2, stroke: FAINT })
  const centred = { 'text-anchor': 'middle' }

  const draw = ([name, points]) => {
    const corners = points.map(([step, value]) => [across(step), up(value)])
    const dot = ([cx, cy]) => element('circle', { cx, cy, r: 3, fill: colourOf(name) })
    return [lineOf(name, corners), ...(isTrace ? [] : corners.map(dot))]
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
    // The first is drawn on top.
    ...lines.toReversed().flatMap(draw),
  ]
}

/** A section of two charts side by side. */
export function chartRow(charts) {
  const parts = charts.map((one, i) => group(MARGIN / 2 + i * CHART.width, 0, chart(one)))
  return { height: CHART.height, parts }
}

export function legend(title, names) {
  const entry = (name, i) => {
    const x = MARGIN + (i % LEGEND_COLUMNS) * 215
    const y = LINE * (2 + Math.floor(i / LEGEND_COLUMNS))
    const sample = [x, x + 36].map((end) => [end, y - 4])
    return [lineOf(name, sample), text(x + 44, y, name)]
  }
  const heading = text(MARGIN, LINE, title, { 'font-weight': 'bold' })
  const height = LINE * (2 + Math.ceil(names.length / LEGEND_COLUMNS))
  return { height, parts: [heading, ...names.flatMap(entry)] }
}

/** It has a background of its own, so that it reads the same on a dark page. */
export function figure(title, sections, machine) {
  const footer = { height: LINE, parts: [text(MARGIN, 12, machine, { 'font-size': 11 })] }
  let height = MARGIN / 2
  const groups = [...sections, footer].map((section) => {
    const top = height
    height += section.height
    return group(0, top, section.parts)
  })
  height += MARGIN / 2
  const parts = [
    element('title', {}, title),
    element('rect', { width: WIDTH, height, rx: 8, fill: '#ffffff', stroke: FAINT }),
    ...groups,
  ]
  const frame = { width: WIDTH, height, viewBox: `0 0 ${WIDTH} ${height}` }
  const font = { 'font-family': 'Helvetica, Arial, sans-serif', 'font-size': 13, fill: INK }
  const attributes = { xmlns: 'http://www.w3.org/2000/svg', role: 'img', ...frame, ...font }
  return `${element('svg', attributes, `\n${parts.join('\n')}\n`)}\n`
}

function scale(ascending, from, to, warp) {
  const [least, most] = [warp(ascending[0]), warp(ascending.at(-1))]
  return (value) =>
    from + (to - from) * (most > least ? (warp(value) - least) / (most - least) : 0.5)
}

/** At most five even steps from zero. */
function ticksUpTo(most) {
  const step = ticksAround([Math.max(most / 5, 1)]).at(-1)
  return Array.from({ length: Math.floor(most / step) + 2 }, (_, i) => i * step)
}

/** The run of 1, 2, 5, 10 and so on that encloses the values. */
function ticksAround(values) {
  const all = Array.from({ length: 36 }, (_, i) => [1, 2, 5][i % 3] * 10 ** (Math.floor(i / 3) - 3))
  const first = all.findLastIndex((tick) => tick <= Math.min(...values))
  return all.slice(first, all.findIndex((tick) => tick > Math.max(...values)) + 1)
}
