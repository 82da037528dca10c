import { colourOf, figure, legend, MARGIN } from './chart.js'
import { machine, median, times } from './report.js'
import { element, FAINT, INK, text } from './svg.js'

const AREA = { left: 330, right: 870, top: 26 }
const BAR = 13
const GAP = 10
/** Room for the figure at the end of the longest bar. */
const LABEL_WIDTH = 46

/**
 * Bars of the rate of each of `stores` over that of the best of `peers`, from rows as `comparison`
 * takes them. They start at 1×, so that a loss points to the left.
 */
export function ratioPlot(title, rows, stores, peers) {
  const ratiosOf = (rounds) => {
    const best = Math.max(...peers.map((peer) => median(rounds[peer])))
    return stores.map((store) => median(rounds[store]) / best)
  }
  const ratios = Object.values(rows).map(ratiosOf)
  const { ticks, across } = axisAround(ratios.flat())
  const pitch = stores.length * BAR + GAP
  const bottom = AREA.top + ratios.length * pitch

  const rule = (tick) => {
    const [x, stroke] = [across(tick), tick === 1 ? INK : FAINT]
    return [
      element('line', { x1: x, y1: AREA.top, x2: x, y2: bottom, stroke }),
      text(x, bottom + 16, tick < 1 ? `1/${1 / tick}` : `${tick}×`, { 'text-anchor': 'middle' }),
    ]
  }
  const bar = (ratio, store, y) => {
    const [x, end] = [across(Math.min(ratio, 1)), across(Math.max(ratio, 1))]
    const [labelX, anchor] = ratio < 1 ? [x - 4, 'end'] : [end + 4, 'start']
    return [
      element('rect', { x, y, width: end - x, height: BAR - 1, fill: colourOf(store) }),
      text(labelX, y + BAR - 3, times(ratio), { 'text-anchor': anchor, 'font-size': 11 }),
    ]
  }
  const row = (name, i) => {
    const top = AREA.top + i * pitch
    return [
      text(MARGIN, top + pitch / 2 + 4, name),
      ...stores.flatMap((store, j) => bar(ratios[i][j], store, top + GAP / 2 + j * BAR)),
    ]
  }
  const parts = [
    text(across(1) - 8, 16, '← slower', { 'text-anchor': 'end' }),
    text(across(1) + 8, 16, 'faster →'),
    ...ticks.flatMap(rule),
    ...Object.keys(rows).flatMap(row),
  ]
  const heading = `${title}, as a ratio to the best of ${peers.join(', ')}`
  return figure(heading, [legend(heading, stores), { height: bottom + 30, parts }], machine())
}

/** A logarithmic axis, with a tick at each power of two. */
function axisAround(ratios) {
  const least = Math.floor(Math.log2(Math.min(0.5, ...ratios)))
  const most = Math.ceil(Math.log2(Math.max(2, ...ratios)))
  const [left, right] = [AREA.left + LABEL_WIDTH, AREA.right - LABEL_WIDTH]
  return {
    ticks: Array.from({ length: most - least + 1 }, (_, i) => 2 ** (least + i)),
    across: (ratio) => left + ((right - left) * (Math.log2(ratio) - least)) / (most - least),
  }
}
