import type { Clock } from './clock.js'

/**
 * Exponential backoff: returns `first` for step 0, and twice as much for each further step, but
 * never more than `longest`.
 */
export function backoffDelay(step: number, first: number, longest = Infinity): number {
  return Math.min(first * 2 ** step, longest)
}

/**
 * Returns a random delay between half of `delay` and all of it, so that rivals which failed
 * together do not retry together. The clock supplies the randomness, which a simulation can seed.
 */
export function withJitter(delay: number, clock: Pick<Clock, 'randomBytes'>): number {
  return delay * (0.5 + clock.randomBytes(1)[0] / 512)
}
