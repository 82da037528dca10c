export type Compare = (a: number, b: number) => number

/** A natural merge sort, so nearly linear on the long ascending runs that logs tend to have. */
export function sortIds(ids: Int32Array, compare: Compare): Int32Array {
  const runStarts = new Int32Array(ids.length + 1)
  let runs = 0
  for (let i = 0; i < ids.length; i++) {
    if (i === 0 || compare(ids[i - 1], ids[i]) > 0) runStarts[runs++] = i
  }
  runStarts[runs] = ids.length

  let source = ids
  let target: Int32Array = new Int32Array(ids.length)
  for (let width = 1; width < runs; width *= 2) {
    for (let run = 0; run < runs; run += 2 * width) {
      const start = runStarts[run]
      const middle = runStarts[Math.min(run + width, runs)]
      const end = runStarts[Math.min(run + 2 * width, runs)]
      merge(source, start, middle, end, target, compare)
    }
    ;[source, target] = [target, source]
  }
  return source
}

/** Merges the sorted runs `[start, middle)` and `[middle, end)` into the same span of `target`. */
export function merge(
  source: Int32Array,
  start: number,
  middle: number,
  end: number,
  target: Int32Array,
  compare: Compare,
): void {
  let left = start
  let right = middle
  let out = start
  if (left < middle && right < end && compare(source[middle - 1], source[middle]) > 0) {
    if (compare(source[end - 1], source[start]) < 0) {
      while (right < end) target[out++] = source[right++]
    }
    while (left < middle && right < end) {
      target[out++] = compare(source[left], source[right]) < 0 ? source[left++] : source[right++]
    }
  }
  while (left < middle) target[out++] = source[left++]
  while (right < end) target[out++] = source[right++]
}
