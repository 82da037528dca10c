import { chartRow, figure, legend } from '../chart.js'
import { counted, machine, rounded, table, times } from '../report.js'
import { gain, growths, LEAST_MINUTES, mean, peak, SIZES, split } from './quarters.js'

const MOST_POINTS = 40
const writeRate = (samples) => gain(samples, 'writes') / gain(samples, 'seconds')

const ROWS = {
  'writes a second': writeRate,
  checkpoints: (samples) => gain(samples, 'checkpoints'),
  snapshots: (samples) => gain(samples, 'snapshots'),
  'live data, mean MB': (samples) => mean(samples, 'live') / 1e6,
}
const CHARTS = {}
for (const [field, name] of Object.entries(SIZES)) {
  ROWS[`${name}, mean MB`] = (samples) => mean(samples, field) / 1e6
  ROWS[`${name}, peak MB`] = (samples) => peak(samples, field) / 1e6
  CHARTS[`Peak ${name}, MB`] = ROWS[`${name}, peak MB`]
}
CHARTS['Writes a second'] = writeRate

export function soakTable(name, { samples }, minutes) {
  const quarters = split(samples, 4)
  const lines = Object.entries(ROWS).map(([row, figureOf]) => {
    const figures = quarters.map(figureOf)
    return [row, ...figures.map(rounded), figures[1] > 0 ? times(figures[3] / figures[1]) : '']
  })
  const title = `${name}, by quarters of ${minutes} min`
  return table([title, 'first', 'second', 'third', 'last', 'last ÷ second'], lines)
}

export function verdict(name, { samples, objects }, minutes) {
  const checked = `${name}: all ${counted(objects)} objects match the model, also after a reopen.`
  if (minutes < LEAST_MINUTES) {
    return { isSound: true, words: `${checked} The run is too short to judge growth.` }
  }
  const faults = growths(samples)
  const isSound = faults.length === 0
  const sizes = isSound ? 'Memory and disk level off.' : `FAILED: ${faults.join(', and ')}.`
  return { isSound, words: `${checked} ${sizes}` }
}

export function soakPlot(results, minutes) {
  const steps = [0, 1, 2, 3, 4].map((quarter) => (quarter * minutes) / 4)
  const charts = Object.entries(CHARTS).map(([title, figureOf]) => {
    const curveOf = ([name, { samples }]) => {
      const runs = split(samples, Math.min(MOST_POINTS, samples.length - 1))
      return [name, runs.map((run, i) => [(minutes * (i + 0.5)) / runs.length, figureOf(run)])]
    }
    const series = Object.fromEntries(Object.entries(results).map(curveOf))
    return { title, label: 'minutes', steps, series, isTrace: true }
  })
  const title = 'Overwrites and deletes, with snapshots and checkpoints'
  const rows = [charts.slice(0, 2), charts.slice(2)].map(chartRow)
  return figure(title, [legend(title, Object.keys(results)), ...rows], machine())
}
