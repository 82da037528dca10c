import { setImmediate as nextTurn } from 'node:timers/promises'

const SLICE_MS = 1

/** The longest gap between the ticks of a 1 ms timer while `work` runs, in milliseconds. */
export async function longestStall(work) {
  let longest = 0
  let last = performance.now()
  const tick = () => {
    const now = performance.now()
    longest = Math.max(longest, now - last)
    last = now
  }
  const timer = setInterval(tick, 1)
  await work()
  clearInterval(timer)
  tick()
  return longest
}

/**
 * Clients whose work is synchronous would never let the event loop turn. So each asks this before
 * a step, and awaits the promise that it gives once they have all had a millisecond between them.
 */
export function timeSlices() {
  let sliceEnd = 0
  let turn
  const begin = () => {
    turn = undefined
    sliceEnd = performance.now() + SLICE_MS
  }
  return (now) => (now < sliceEnd ? undefined : (turn ??= nextTurn().then(begin)))
}
