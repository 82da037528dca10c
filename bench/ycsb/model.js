import assert from 'node:assert/strict'

/** Comparing every field of every record would take as long as the workloads. */
const COMPARE_EVERY = 16

/** What a store may answer, given the writes that have begun and those it has acknowledged. */
export class Model {
  #dataSet
  #clock = 0
  #underWay
  /** Puts that overlap may land in any order. This is the first of each record's latest such run. */
  #firstOfRun
  #leastVersions
  #counts

  /** The ids below `loaded` are read and overwritten, and those from there to `size` inserted. */
  constructor(dataSet, loaded) {
    this.#dataSet = dataSet
    this.size = loaded
    this.#underWay = new Uint32Array(loaded)
    this.#firstOfRun = new Uint32Array(loaded)
    this.#leastVersions = new Uint32Array(loaded)
    this.#counts = new Uint32Array(loaded)
  }

  /** Returns the version to write. */
  beginPut(id) {
    this.#clock++
    if (this.#underWay[id]++ === 0) this.#firstOfRun[id] = this.#clock
    return this.#clock
  }

  endPut(id) {
    this.#underWay[id]--
    this.#leastVersions[id] = this.#firstOfRun[id]
    this.#counts[id] = 0
  }

  endIncrement(id) {
    this.#counts[id]++
  }

  checkRead(id, record) {
    if (record.id !== id) throw new Error(`A read of record ${id} gave record ${record.id}`)
    if (record.version < this.#leastVersions[id]) throw new Error(`Record ${id} was out of date`)
  }

  /** For when no write is under way. */
  async checkAll(store) {
    const { keyOf, recordOf } = this.#dataSet
    let seen = 0
    await store.scan((key, record) => {
      const { id, version } = record
      const count = this.#counts[id] ?? 0
      assert.equal(key, keyOf(id))
      assert.equal(record.count, count, 'Every increment must count once')
      this.checkRead(id, record)
      if (seen++ % COMPARE_EVERY > 0) return
      assert.deepEqual({ ...record }, { ...recordOf(id, version), count })
    })
    assert.equal(seen, this.size, 'Every record must be there')
  }
}
