import { startChild } from '../processes.js'
import { comparison } from '../report.js'
import { rowsOf, takeTurns } from '../turns.js'

export const CASES = {
  'a checkpoint, idle': { clients: 0, hasCheckpoint: true },
  'a checkpoint, 64 clients': { clients: 64, hasCheckpoint: true },
  'none asked for, 64 clients': { clients: 64, hasCheckpoint: false },
}

export function measureStalls(names, settings) {
  const module = new URL('stall-process.js', import.meta.url)
  const start = (name, directory) => startChild(name, module, [name, directory, settings.objects])
  return takeTurns(names, start, Object.keys(CASES), settings)
}

export function stallTables(rows) {
  const stalls = rowsOf(rows, 'stall')
  const worstOf = ([store, rounds]) => [store, [Math.max(...rounds)]]
  const withWorst = Object.entries(stalls).flatMap(([name, stores]) => [
    [name, stores],
    [`${name}: worst round`, Object.fromEntries(Object.entries(stores).map(worstOf))],
  ])
  return [
    comparison('longest event-loop stall, ms', Object.fromEntries(withWorst), Math.min, []),
    comparison('time that it takes, ms', rowsOf(rows, 'duration'), Math.min, []),
  ]
}
