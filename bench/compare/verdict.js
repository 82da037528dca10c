// @ts-check

/** A row may be 3% slower than it was. */
const LEAST_RATIO = 0.97

/**
 * An interval that holds the true median at least 95 times in 100, whatever the distribution of the
 * noise. The number of samples below the median is binomial, so the interval leaves out as many at
 * each end as that tail allows. Fewer than six samples give no interval.
 * @param {number[]} samples
 * @returns {[number, number] | undefined}
 */
export function medianInterval(samples) {
  const sorted = samples.toSorted((a, b) => a - b)
  const count = sorted.length
  let rank = 0
  // The chance that exactly `rank` samples are below the median. It can be too small for a double.
  let logChance = -count * Math.LN2
  for (let tail = Math.exp(logChance); tail <= 0.025; tail += Math.exp(logChance)) {
    logChance += Math.log((count - rank) / (rank + 1))
    rank++
  }
  return rank === 0 ? undefined : [sorted[rank - 1], sorted[count - rank]]
}

/** @param {[number, number] | undefined} interval Of the ratio of the new rate to the old. */
export function verdictOf(interval) {
  if (interval === undefined) return 'unsure'
  const [low, high] = interval
  if (low > 1) return 'faster'
  if (low >= LEAST_RATIO) return 'within 3%'
  return high < LEAST_RATIO ? 'slower' : 'unsure'
}
