const SECTOR = 512
const EMPTY = Buffer.alloc(0)

function resized(bytes, length) {
  return Buffer.concat([bytes], length)
}

function applied(bytes, { position, data }) {
  if (data === undefined) return resized(bytes, position)
  const result = resized(bytes, Math.max(bytes.length, position + data.length))
  data.copy(result, position)
  return result
}

/**
 * A file's bytes in the page cache and on the platter. No buffer is ever changed, so copies are
 * cheap.
 */
export class SimulatedFile {
  cached = EMPTY
  durable = EMPTY
  /** Writes `{ position, data }` and truncates `{ position }`, oldest first. */
  unsynced = []
  /** What the file held before it was last cut back, which its freed blocks may hold still. */
  stale = EMPTY
  syncsBegun = 0
  /** The number of the newest sync that has succeeded. */
  lastSucceeded = 0
  failedSyncs = 0

  static holding(bytes, stale = EMPTY) {
    return Object.assign(new SimulatedFile(), { cached: bytes, durable: bytes, stale })
  }

  copy() {
    return Object.assign(new SimulatedFile(), this)
  }

  change(change) {
    if (change.data === undefined && change.position < this.cached.length) this.stale = this.cached
    this.cached = applied(this.cached, change)
    this.unsynced = [...this.unsynced, change]
  }

  /** A sync covers only what had been done when it began. Those of several processes may overlap. */
  beginSync() {
    const [covered, { length }] = [this.unsynced, this.cached]
    const number = ++this.syncsBegun
    const stillUnsynced = () => covered.filter((change) => this.unsynced.includes(change))
    const forget = () =>
      (this.unsynced = this.unsynced.filter((change) => !covered.includes(change)))
    return {
      succeed: () => {
        if (number < this.lastSucceeded) return
        this.lastSucceeded = number
        this.durable = resized(stillUnsynced().reduce(applied, this.durable), length)
        forget()
      },
      /** The kernel takes the pages for clean, so the next sync succeeds without them. */
      fail: (random) => {
        this.failedSyncs++
        this.durable = this.#partlyWritten(stillUnsynced(), random)
        forget()
        if (random(2) === 0) this.cached = this.unsynced.reduce(applied, this.durable)
      },
    }
  }

  afterPowerLoss(random) {
    return SimulatedFile.holding(this.#partlyWritten(this.unsynced, random), this.stale)
  }

  /** Any of the sectors and truncates, with the file at any length that it has had meanwhile. */
  #partlyWritten(changes, random) {
    if (changes.length === 0) return this.durable
    const keptShare = [0, 50, 90, 100][random(4)]
    const isKept = () => random(100) < keptShare
    let bytes = Buffer.from(this.durable)
    const lengths = [bytes.length]
    for (const { position, data } of changes) {
      if (data === undefined) {
        if (isKept()) lengths.splice(0, Infinity, (bytes = resized(bytes, position)).length)
        continue
      }
      const end = position + data.length
      if (end > bytes.length) {
        lengths.push(bytes.length + random(end - bytes.length), end, end)
        bytes = Buffer.concat([bytes, this.#leftovers(bytes.length, end, random)])
      }
      for (let at = position; at < end;) {
        const next = Math.min(at + SECTOR - (at % SECTOR), end)
        const landed = isKept() ? next : random(4) === 0 ? at + random(next - at) : at
        data.copy(bytes, at, at - position, landed - position)
        at = next
      }
    }
    return bytes.subarray(0, keptShare === 100 ? bytes.length : lengths[random(lengths.length)])
  }

  /** What newly allotted blocks hold: zeros, garbage, or old frames, in their old places or not. */
  #leftovers(start, end, random) {
    const garbage = () =>
      Buffer.alloc(end - start, Buffer.from(Array.from({ length: 61 }, () => random(256))))
    const kinds = [
      () => EMPTY,
      garbage,
      () => this.stale.subarray(start),
      () => this.durable.subarray(64),
    ]
    return resized(kinds[random(kinds.length)](), end - start)
  }
}
