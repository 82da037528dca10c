import { hash } from '../noise.js'

const THETA = 0.99

/**
 * Draws ranks below `count`, each as often as 1 / (rank + 1) ** THETA. This is YCSB's method, from
 * Gray et al., "Quickly generating billion-record synthetic databases".
 */
export function zipfian(count, random = Math.random) {
  let zeta = 0
  for (let rank = 1; rank <= count; rank++) zeta += rank ** -THETA
  const firstTwo = 1 + 2 ** -THETA
  const eta = (1 - (2 / count) ** (1 - THETA)) / (1 - firstTwo / zeta)
  return () => {
    const draw = random()
    if (draw * zeta < 1) return 0
    if (draw * zeta < firstTwo) return 1
    return Math.floor(count * (eta * draw - eta + 1) ** (1 / (1 - THETA)))
  }
}

/** The same, with the popular numbers spread over the range, in the same places every time. */
export function scrambledZipfian(count, random) {
  const nextRank = zipfian(count, random)
  const numbers = Uint32Array.from({ length: count }, (_, i) => i)
  for (let i = count - 1; i > 0; i--) {
    const other = hash(i) % (i + 1)
    ;[numbers[i], numbers[other]] = [numbers[other], numbers[i]]
  }
  return () => numbers[nextRank()]
}
