import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { countBefore } from '../../objects/search.js'

/** Ranges in order, merged wherever they touch, so that a scan of any length takes one. */
export class RangeSet {
  readonly #ranges: KeyRange[] = []

  get ranges(): readonly KeyRange[] {
    return this.#ranges
  }

  has(key: Key): boolean {
    return this.around(key) !== undefined
  }

  around(key: Key): KeyRange | undefined {
    const ranges = this.#ranges
    const started = countBefore(ranges.length, (i) => ranges[i].from <= key)
    return started > 0 && key < ranges[started - 1].to ? ranges[started - 1] : undefined
  }

  add({ from, to }: KeyRange): void {
    const ranges = this.#ranges
    const first = countBefore(ranges.length, (i) => ranges[i].to < from)
    const end = countBefore(ranges.length, (i) => ranges[i].from <= to)
    if (first < end) {
      if (ranges[first].from < from) from = ranges[first].from
      if (ranges[end - 1].to > to) to = ranges[end - 1].to
    }
    if (end - first === 1) ranges[first] = { from, to }
    else ranges.splice(first, end - first, { from, to })
  }
}
