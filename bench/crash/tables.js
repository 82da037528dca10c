import { counted, rounded, table } from '../report.js'
import { CLOCKS, curvesOf } from './curves.js'

const KILL_ROWS = {
  kills: ({ kills }) => kills,
  'under load': ({ phases }) => phases.load,
  'in a checkpoint': ({ phases }) => phases.checkpoint,
  'in recovery': ({ phases }) => phases.recovery,
  'of those, straight after another': ({ recoveryAfterRecovery }) => recoveryAfterRecovery,
  'in the audit': ({ phases }) => phases.audit,
  'of all, in segment turnover': ({ inTurnover }) => inTurnover,
  'of all, in retention': ({ inRetention }) => inRetention,
  'commits acknowledged': ({ acknowledged }) => acknowledged,
  'commits lost': ({ lost }) => lost,
  'commits torn': ({ torn }) => torn,
  'objects garbled': ({ garbled }) => garbled,
  'feeds resumed': ({ feeds }) => feeds,
  'feeds with a gap': ({ gaps }) => gaps,
  'feeds with a repeat': ({ repeats }) => repeats,
  'feeds with a wrong state': ({ wrongFeeds }) => wrongFeeds,
  restores: ({ restores }) => restores,
  'of those, from history alone': ({ restoresFromOutside }) => restoresFromOutside,
  'restores with a wrong state': ({ wrongRestores }) => wrongRestores,
  'files with readable data': ({ readable }) => readable,
  'stores that failed': ({ failures }) => failures,
}

export function killTable(tallies) {
  const [first] = Object.values(tallies)
  const rows = Object.entries(KILL_ROWS).filter(([, count]) => count(first) !== undefined)
  const lines = rows.map(([name, count]) => [
    name,
    ...Object.values(tallies).map((tally) => counted(count(tally))),
  ])
  return table(['SIGKILL', ...Object.keys(tallies)], lines)
}

export function restartTables(results) {
  const curves = curvesOf(results)
  const parts = [
    `Milliseconds to the first read, ${CLOCKS.fromSpawnMs} (and ${CLOCKS.openingMs}):`,
    ...curves.map(restartTable),
  ]
  if (curves.some(({ points }) => points.some(wasCutShort))) {
    parts.push('† The store made a checkpoint of its own among these commits.')
  }
  return parts.join('\n\n')
}

function restartTable({ points, x, label, stores, steps }) {
  const cell = (point) =>
    `${rounded(point.fromSpawnMs)} (${rounded(point.openingMs)})${wasCutShort(point) ? ' †' : ''}`
  const lines = steps.map((step) => [
    counted(step),
    ...points.filter((point) => point[x] === step).map(cell),
  ])
  return table([label, ...stores], lines)
}

function wasCutShort({ rounds }) {
  return rounds.some(({ ownCheckpoints }) => ownCheckpoints > 0)
}
