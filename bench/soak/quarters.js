import { rounded } from '../report.js'

export const SIZES = { resident: 'resident memory', heap: 'heap', disk: 'disk' }
/** In a shorter run, the second quarter may still be warming up. */
export const LEAST_MINUTES = 1
const ALLOWED = { ratio: 1.15, bytes: 8e6 }

/** Runs of samples, each of which starts with the last of the one before. */
export function split(samples, length) {
  const edge = (i) => Math.round((i * (samples.length - 1)) / length)
  return Array.from({ length }, (_, i) => samples.slice(edge(i), edge(i + 1) + 1))
}

export function mean(samples, field) {
  return samples.reduce((sum, sample) => sum + sample[field], 0) / samples.length
}

export function peak(samples, field) {
  return Math.max(...samples.map((sample) => sample[field]))
}

export function gain(samples, field) {
  return samples.at(-1)[field] - samples[0][field]
}

/** Names each size whose mean in the last quarter is well above that in the second. */
export function growths(samples) {
  const [, second, , last] = split(samples, 4)
  return Object.entries(SIZES).flatMap(([field, name]) => {
    const [from, to] = [mean(second, field), mean(last, field)]
    if (to <= ALLOWED.ratio * from + ALLOWED.bytes) return []
    return `${name} grew from ${rounded(from / 1e6)} MB to ${rounded(to / 1e6)} MB`
  })
}
