import assert from 'node:assert/strict'
import { CLIENTS } from './oracle.js'
import { DIRECTORIES } from './set-ups.js'

// Knows what history must still have. Only four things excuse PACT_HISTORY_GONE: retention, history
// being off, a loss that follows an injected failure and is warned of, and for a mirror's two
// histories the loss of one. A crash excuses nothing.

const SEGMENT = /^history-\d+-(\d+)\.commits$/

/** True for a call to the disk, or a path, within a history directory. */
export const isHistoryCall = (name) => name.includes('history')

/** The fields that hold a commit's number are `Infinity` while nothing is promised. */
export class HistoryOracle {
  /** 'on', 'off', or 'unsure' after an open that was to change it and did not resolve. */
  setting = 'off'
  /** A feed must be able to start at this commit, and at any later one. */
  keptFrom = Infinity
  /** Each history directory by itself must have this commit, and the later ones. */
  eachKeptFrom = Infinity
  /** Each history directory has been brought up to this commit. */
  archived = 0
  /** True if history may have missed commits since it last caught up. */
  mayHaveGap = true
  /** True if history has failed in this life. */
  hasFailed = false
  /** The latest date that the clock has shown, which may have been set back since. */
  latestDate = 0

  /** `options` is the option `history` that turns it on. */
  constructor(options) {
    this.options = options
  }

  /** The history directories of a store that is open in these directories. */
  directoriesOf(stores = DIRECTORIES) {
    const { directory } = this.options
    return directory ? [directory] : stores.map((store) => `${store}/pact.history`)
  }

  /** Call this before each open. `request` is 'on', 'off' or 'left out'. */
  request(request) {
    this.hasFailed = false
    if (request !== 'left out' && request !== this.setting) this.setting = 'unsure'
    if (this.setting === 'on') return
    this.#promiseNothing()
    this.archived = 0
    this.mayHaveGap = true
  }

  /** Checks the setting of a store that has been opened at the commit `number`. */
  opened(request, isOn, number, hasAllCopies) {
    const found = isOn ? 'on' : 'off'
    const expected = request === 'left out' ? this.setting : request
    assert.ok(
      [found, 'unsure'].includes(expected),
      `History is ${found}, and should be ${expected}`,
    )
    this.setting = found
    if (!isOn || this.hasFailed) return
    this.keptFrom = Math.min(this.keptFrom, number)
    if (!hasAllCopies && !this.options.directory) return
    this.eachKeptFrom = Math.min(this.eachKeptFrom, number)
    this.mayHaveGap = false
    this.caughtUp(number)
  }

  /** Call this when `flush` or `close` has resolved. */
  caughtUp(number) {
    if (this.setting === 'on' && !this.hasFailed) this.archived = number
  }

  /** Takes in a warning, and returns whether it has a cause. */
  warned(code, wasHarmed) {
    if (code === 'PACT_HISTORY_FAILED') {
      this.hasFailed = this.mayHaveGap = true
      return wasHarmed
    }
    if (code !== 'PACT_HISTORY_LOST') return true
    this.#promiseNothing()
    return this.mayHaveGap
  }

  /** One copy of a mirrored store is gone, or is left out of a life. */
  loseOneCopy() {
    if (this.options.directory) return
    this.keptFrom = this.eachKeptFrom
    this.eachKeptFrom = Infinity
    this.mayHaveGap = true
  }

  /**
   * Call this when a segment has grown. Retention may drop all but the newest segments within three
   * quarters of `maxBytes`. `newest` is the highest number that a commit may have.
   */
  allowForSize(storage, newest) {
    for (const directory of this.directoriesOf()) {
      let [bytes, first] = [0, newest]
      for (const segment of segmentsIn(storage, directory).reverse()) {
        bytes += segment.bytes
        if (bytes <= 0.75 * this.options.maxBytes) first = segment.number
      }
      if (bytes <= 0.75 * this.options.maxBytes) continue
      this.keptFrom = Math.max(this.keptFrom, first)
      this.eachKeptFrom = Math.max(this.eachKeptFrom, first)
    }
  }

  /** True if a feed must be able to go on from this point. */
  mustFeed(oracle, point) {
    return point.number >= this.keptFrom && !this.#mayHaveExpired(oracle, point)
  }

  /** True if each history directory must lead to this point, if need be with the store's help. */
  mustRestore(oracle, point) {
    return point.number >= this.eachKeptFrom && !this.#mayHaveExpired(oracle, point)
  }

  /** Checks a history directory whose archiver has had nothing to do since `date`. */
  checkLimits(storage, directory, positions, date) {
    const { maxAge, maxBytes } = this.options
    const names = storage.list(directory)
    const segments = segmentsIn(storage, directory)
    const bytes = segments.reduce((total, segment) => total + segment.bytes, 0)
    assert.ok(bytes <= maxBytes, `History has ${bytes} bytes, which is beyond its limit`)
    // A quarter of the age is slack, and a segment may always span 250 ms.
    const oldest = segments.length > 0 ? positions.at(segments[0].number + 1)?.time : undefined
    const isTooOld = oldest < date - maxAge - Math.max(maxAge / 4, 250)
    assert.ok(!isTooOld, 'History has a commit whose age is beyond its limit')
    const bases = names.filter((name) => name.endsWith('.base')).length
    assert.ok(bases >= 1 && bases <= 3, `History has ${bases} base copies`)
    assert.ok(!names.some((name) => name.endsWith('.tmp')), 'History has left a temporary file')
  }

  #mayHaveExpired(oracle, { cut }) {
    const isOld = (next) => next?.date + this.options.maxAge <= this.latestDate
    return CLIENTS.some((name, i) => isOld(oracle.pastOf(name)[cut[i] + 1]))
  }

  #promiseNothing() {
    this.keptFrom = this.eachKeptFrom = Infinity
  }
}

/** The segments in a directory, oldest first. */
function segmentsIn(storage, directory) {
  const names = storage.list(directory).filter((name) => SEGMENT.test(name))
  return names.sort().map((name) => ({
    number: Number(SEGMENT.exec(name)[1]),
    bytes: storage.names.get(`${directory}/${name}`).cached.length,
  }))
}
