/**
 * Binary search. Returns how many of `length` items pass `isBefore`, which must hold for a leading
 * run of them.
 */
export function countBefore(length: number, isBefore: (index: number) => boolean): number {
  let low = 0
  let high = length
  while (low < high) {
    const middle = (low + high) >>> 1
    if (isBefore(middle)) low = middle + 1
    else high = middle
  }
  return low
}
