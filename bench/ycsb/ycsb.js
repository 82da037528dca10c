import { startChild } from '../processes.js'
import { comparison, counted } from '../report.js'
import { rowsOf, takeTurns } from '../turns.js'
import { CLIENTS } from './clients.js'
import { DATA_SETS, workloadsOf } from './data-sets.js'

const LEAST_RECORDS = 10
const FIGURES = {
  rate: [`YCSB, ${CLIENTS} clients, operations a second`, Math.max],
  read50: ['a read or scan, 50th percentile, µs', Math.min],
  read99: ['a read or scan, 99th percentile, µs', Math.min],
  write50: ['a write, 50th percentile, ms', Math.min],
  write99: ['a write, 99th percentile, ms', Math.min],
  stall: ['longest event-loop stall, ms', Math.min],
}

export async function measureYcsb(names, chosen = Object.keys(DATA_SETS), settings) {
  const module = new URL('ycsb-process.js', import.meta.url)
  const rows = {}
  const sizes = []
  for (const id of chosen) {
    const dataSet = DATA_SETS[id]
    const size = Math.max(LEAST_RECORDS, Math.round(settings.objects * dataSet.share))
    const start = (name, directory) => startChild(name, module, [name, directory, id, size])
    Object.assign(rows, await takeTurns(names, start, Object.keys(workloadsOf(dataSet)), settings))
    sizes.push(`${counted(size)} with ${dataSet.about}`)
  }
  return { rows, sizes }
}

export function ycsbTables({ rows, sizes }, ratios) {
  const tables = Object.entries(FIGURES).map(([field, [title, best]]) =>
    comparison(title, rowsOf(rows, field), best, ratios),
  )
  return [...tables, `Records: ${sizes.join('; ')}.`]
}
