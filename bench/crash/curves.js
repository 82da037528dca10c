import { counted } from '../report.js'

/** The two ways in which a restart is timed. */
export const CLOCKS = {
  fromSpawnMs: 'from spawning',
  openingMs: 'without Node and its imports',
}

/** The restart times as the tables and the plot show them. `x` names the field that varies. */
export function curvesOf({ restartBySize, restartByLogLength }) {
  const curves = [
    {
      points: restartBySize,
      x: 'objects',
      describe: ({ commits }) => `objects, ${counted(commits)} commits after a checkpoint`,
    },
    {
      points: restartByLogLength,
      x: 'commits',
      describe: ({ objects }) => `commits after a checkpoint, ${counted(objects)} objects`,
    },
  ]
  return curves
    .filter(({ points }) => points.length > 0)
    .map(({ points, x, describe }) => ({
      points,
      x,
      label: describe(points[0]),
      stores: [...new Set(points.map(({ store }) => store))],
      steps: [...new Set(points.map((point) => point[x]))],
    }))
}
