import fc from 'fast-check'

/** `SEED=7 RUNS=20 npm run test:all` tries other cases, and twenty times as many. */
export const SEED = Number(process.env.SEED ?? 20261221)
export const RUNS = Number(process.env.RUNS ?? 1)

/** A failure prints the seed and the smallest case that fails. */
export async function checkProperty(t, runs, property) {
  const result = await fc.check(property, { seed: SEED, numRuns: Math.ceil(runs * RUNS) })
  const failure =
    result.failed && `${fc.defaultReportMessage(result)}\n${result.errorInstance?.stack}`
  t.equal(failure, false, `holds in ${result.numRuns} runs from the seed ${SEED}`)
}

/** Whole numbers below a limit, the same for the same seed. */
export function randomSource(seed) {
  let state = seed
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    const mixed = Math.imul(state ^ (state >>> 15), 0x85ebca6b) >>> 0
    return Math.floor((mixed / 2 ** 32) * limit)
  }
}
