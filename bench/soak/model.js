import assert from 'node:assert/strict'
import { hash, textOf } from '../noise.js'

const DELETE_SHARE = 0.2
const [SHORTEST, LONGEST] = [16, 4096]

/** Lengths are spread evenly over the powers of two. */
function valueOf(slot, version) {
  const seed = hash(slot) + version
  const length = Math.round(SHORTEST * (LONGEST / SHORTEST) ** (hash(seed) / 2 ** 32))
  return { slot, version, text: textOf(seed, length) }
}

/**
 * What the store must hold: at most one object in each of a fixed number of slots. A deleted key is
 * never used again, so anything that the store keeps of it adds up. The model itself does not grow.
 */
export class Model {
  /** 0 for an empty slot. */
  #versions
  #deletions
  #clock = 0

  constructor(slots) {
    this.#versions = new Uint32Array(slots)
    this.#deletions = new Uint32Array(slots)
  }

  keyOf(slot) {
    return `item:${String(slot).padStart(8, '0')}:${String(this.#deletions[slot]).padStart(8, '0')}`
  }

  /** Makes a random change to a slot. Returns its key, and its value unless it is a delete. */
  change(slot) {
    const key = this.keyOf(slot)
    if (Math.random() < DELETE_SHARE) {
      this.#versions[slot] = 0
      this.#deletions[slot]++
      return [key]
    }
    this.#versions[slot] = ++this.#clock
    return [key, valueOf(slot, this.#clock)]
  }

  /** For when every change has committed. Returns the number of objects. */
  check(db) {
    let seen = 0
    for (const [key, value] of db.range()) {
      const { slot } = value
      assert.deepEqual([key, value], [this.keyOf(slot), valueOf(slot, this.#versions[slot])])
      assert.deepEqual(db.get(key), value)
      seen++
    }
    assert.equal(seen, this.#versions.filter(Boolean).length, 'Every object must be there')
    assert.equal(db.size, seen)
    return seen
  }
}
