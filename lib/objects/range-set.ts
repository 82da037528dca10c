import { successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { RangeIndex, type IndexedRange } from './range-index.js'

/** Enters a range in some other index, and returns the function that takes it out again. */
type Register = (range: KeyRange) => () => void

/** A set of keys, kept as ranges. Ranges that touch are merged, so a scan of any length takes one. */
export class RangeSet {
  readonly #ranges = new RangeIndex<ReturnType<Register> | undefined>()
  readonly #register: Register | undefined

  /** `register` is called for each range of the set, after merging. */
  constructor(register?: Register) {
    this.#register = register
  }

  /** A copy of the ranges, in order. */
  get ranges(): KeyRange[] {
    return this.#ranges.entries().map(({ from, to }) => ({ from, to }))
  }

  has(key: Key): boolean {
    return this.around(key) !== undefined
  }

  around(key: Key): KeyRange | undefined {
    return this.#around(key)
  }

  /** Cuts off each end of a range that the set covers. The result may be empty. */
  trim(range: KeyRange): KeyRange {
    const from = this.#around(range.from)?.to ?? range.from
    const last = this.#ranges.floor(range.to)
    return { from, to: last !== undefined && range.to <= last.to ? last.from : range.to }
  }

  add({ from, to }: KeyRange): void {
    for (let old = this.#ranges.floor(to); old && old.to >= from; old = this.#ranges.floor(to)) {
      if (old.from <= from && to <= old.to) return
      if (old.from < from) from = old.from
      if (old.to > to) to = old.to
      this.#remove(old)
    }
    this.#insert({ from, to })
  }

  delete(key: Key): void {
    const old = this.#around(key)
    if (old === undefined) return
    this.#remove(old)
    this.#insert({ from: old.from, to: key })
    this.#insert({ from: successor(key), to: old.to })
  }

  clear(): void {
    for (const entry of this.#ranges.entries()) this.#remove(entry)
  }

  #around(key: Key): IndexedRange<ReturnType<Register> | undefined> | undefined {
    const entry = this.#ranges.floor(key)
    return entry !== undefined && key < entry.to ? entry : undefined
  }

  #insert(range: KeyRange): void {
    if (range.from < range.to) this.#ranges.add(range, this.#register?.(range))
  }

  #remove(entry: IndexedRange<ReturnType<Register> | undefined>): void {
    this.#ranges.delete(entry)
    entry.value?.()
  }
}
