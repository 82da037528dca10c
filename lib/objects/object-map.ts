import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { isDeletion, type Version } from '../codec/version.js'
import type { Arena } from './arena.js'
import type { Compactor } from './compactor.js'
import { ABSENT, type HashIndex } from './hash-index.js'
import type { KeyOrder } from './key-order.js'
import type { CurrentObjects, Cursor, Objects } from './objects.js'

/**
 * All of a store's objects in memory, with no JavaScript object for any of them. The arena holds
 * their versions, the hash index serves point reads, and the key order serves ranges and snapshots.
 */
export class ObjectMap implements CurrentObjects {
  readonly #arena: Arena
  readonly #index: HashIndex
  readonly #order: KeyOrder
  readonly #compactor: Compactor

  constructor(arena: Arena, index: HashIndex, order: KeyOrder, compactor: Compactor) {
    this.#arena = arena
    this.#index = index
    this.#order = order
    this.#compactor = compactor
  }

  get size(): number {
    return this.#arena.count
  }

  get bytes(): number {
    return this.#arena.liveBytes
  }

  get(key: Key): Version | undefined {
    const id = this.#index.findKey(key)
    return id === ABSENT ? undefined : this.#arena.version(id)
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    return this.#order.cursor(range, reverse)
  }

  snapshot(): Objects {
    const order = this.#order.snapshot(this.#arena.snapshot())
    return {
      size: this.size,
      get: (key) => order.get(key),
      cursor: (range, reverse) => order.cursor(range, reverse),
    }
  }

  apply(versions: Iterable<[Key, Version]>): void {
    for (const [key, { bytes, at }] of versions) {
      const hash = this.#index.hashOf(bytes, at)
      const id = this.#index.find(hash, bytes, at)
      if (isDeletion(bytes, at)) {
        if (id === ABSENT) continue
        this.#order.remove(key)
        this.#index.remove(hash, id)
        this.#arena.remove(id)
      } else if (id === ABSENT) {
        const added = this.#arena.add(bytes, at)
        this.#index.add(hash, added)
        this.#order.insert(key, added)
      } else {
        this.#arena.replace(id, bytes, at)
      }
    }
    this.#compactor.catchUp()
  }
}
