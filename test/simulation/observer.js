import assert from 'node:assert/strict'
import { restoreStore } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { numberOf } from './positions.js'
import { DIRECTORIES } from './set-ups.js'

const RESTORED = '/home/app/restored'
/** By then an idle store's history has caught up, and retention has run. */
const SETTLING_TIME = 5000
/** Under these, a restored store takes the fewest calls to write. */
const CHEAP_SIZES = { page: 4096, cache: 16_384, slice: 65_536, file: 1e6, preallocation: 1000 }

const nothing = () => undefined

/** Uses positions, feeds and `restore` beside one life's workload, and checks what they give. */
export class Observer {
  #life
  #db
  /** Settles when the live consumer has ended, with the last point that it reached. */
  #consumer
  #closeDate

  constructor(life, db) {
    this.#life = life
    this.#db = db
  }

  /** Checks the past of a store that has just been opened at the point `now`. */
  async checkPast(now) {
    const { oracle, positions, history, random, settings, start } = this.#life
    const { oldest } = this.#db.stats().history ?? {}
    const isWhole = oldest !== undefined && (await this.#replay(oldest.position, now))
    const owed = positions.branch.find((point) => history.mustFeed(oracle, point))
    if (owed && !(isWhole && oldest.position <= owed.position))
      await this.#replay(owed.position, now)

    if (random(4) === 0) await this.#replay(this.#pick(positions.branch).position, now)
    if (positions.lost.length > start.positions.lost.length || random(8) === 0)
      await this.#askForLost()
    if (history.setting === 'on' || random(8) === 0) {
      this.#life.latestDate()
      const target = this.#pickTarget(history)
      const isOwed = target === now || history.mustRestore(oracle, target)
      await this.#restore(this.#life.storage.afterKill(), settings.directories[0], target, isOwed)
    }
    if (random(4) === 0) await this.#restoreWithoutStore()
  }

  /** Starts a consumer at a past position or at the present one. It pauses now and then. */
  startConsumer() {
    const { oracle, positions, history, clock, random } = this.#life
    let point = random(2) === 0 ? this.#pickTarget(history) : positions.branch.at(-1)
    const consume = async () => {
      this.#life.counts.feeds++
      for await (const commit of this.#db.changes({ after: point.position })) {
        point = positions.follow(oracle, point, commit)
        assert.ok(point.time <= this.#life.latestDate(), 'A commit has a time in the future')
        if (random(4) === 0) await clock.sleep(random(random(4) === 0 ? 1000 : 20))
      }
      return point
    }
    this.#consumer = consume().catch((error) => {
      if (error.code !== 'PACT_CLOSED') this.#excuseFeed(error, point)
    })
    this.#consumer.catch(nothing)
  }

  onStep() {
    const { oracle, positions, inspect } = this.#life
    inspect(() => positions.observe(oracle, this.#db))
  }

  /** `position` is the store's as of the call of `flush` or `checkpoint`. */
  onDone(task, position) {
    if (task === 'flush') this.#life.history.caughtUp(numberOf(position))
    else this.#life.retireKeys()
  }

  /** A checkpoint must reject if a failing history may still need a previous key. */
  excuses(task, error) {
    const { isHarmed, encryption } = this.#life
    const isRotating = task === 'checkpoint' && encryption?.previous.length > 0
    return isRotating && error.code === 'PACT_IO' && isHarmed()
  }

  async beforeClose() {
    const { clock, random, settings } = this.#life
    if (settings.steps > 0 && random(4) === 0) {
      await clock.sleep(SETTLING_TIME)
      await this.#checkIdle()
    }
    this.#closeDate = clock.date()
  }

  async afterClose(failure) {
    const { history, storage, positions } = this.#life
    const { position } = this.#db
    if (failure === undefined) history.caughtUp(numberOf(position))
    const reached = await this.#consumer
    if (failure !== undefined) return
    if (reached !== undefined) assert.equal(reached.position, position, 'A feed ended too soon')
    for (const directory of this.#healthyDirectories())
      history.checkLimits(storage, directory, positions, this.#closeDate)
  }

  /** History catches up and keeps to its limits without being asked. */
  async #checkIdle() {
    if (this.#healthyDirectories().length === 0) return
    const { lagCommits, bytes, newest } = this.#db.stats().history
    assert.deepEqual([lagCommits, newest.position], [0, this.#db.position], 'Idle history lags')
    const { history } = this.#life
    assert.ok(bytes <= history.options.maxBytes, 'Idle history is beyond its limit')
    history.caughtUp(numberOf(newest.position))
  }

  #healthyDirectories() {
    const { history, settings, isHarmed } = this.#life
    const isHealthy = history.setting === 'on' && !history.hasFailed && !isHarmed()
    return isHealthy ? history.directoriesOf(settings.directories) : []
  }

  /** Reads the feed from a position up to the point `now`, and returns whether it got there. */
  async #replay(after, now) {
    const { oracle, positions, counts } = this.#life
    const commits = []
    counts.feeds++
    try {
      const feed = this.#db.changes({ after })
      for (let left = now.number - numberOf(after); left > 0; left--)
        commits.push((await feed.next()).value)
      await feed.return()
    } catch (error) {
      const first = positions.at(numberOf(after))
      const follow = (before, commit) => positions.follow(oracle, before, commit)
      this.#excuseFeed(error, first && commits.reduce(follow, first))
      return false
    }
    positions.replay(oracle, after, commits, now)
    return true
  }

  /** Throws unless a feed may fail like this, having reached that point. */
  #excuseFeed(error, point) {
    const { oracle, history, isHarmed, latestDate, counts } = this.#life
    if (error.code !== 'PACT_HISTORY_GONE') return this.#life.excuse(error)
    counts.gone++
    latestDate()
    // While history fails, it has not yet found out what it has lost.
    if (point === undefined || (history.hasFailed && isHarmed())) return
    assert.ok(!history.mustFeed(oracle, point), `History has a gap: ${error.message}`)
  }

  async #askForLost() {
    const { positions, storage, settings, random } = this.#life
    if (positions.lost.length === 0) return
    const position = this.#pick(positions.lost)
    const use =
      random(4) === 0
        ? restoreStore(this.#machineFor(storage.afterKill()), settings.directories[0], RESTORED, {
            to: position,
            encryption: this.#life.encryption,
          })
        : this.#db.changes({ after: position }).next()
    await use.then(
      () => assert.fail(`The lost position ${position} can be used`),
      (error) => error.code === 'PACT_HISTORY_GONE' || this.#life.excuse(error),
    )
  }

  /** Restores from a history directory as the crash left it, with the store's own disk lost. */
  async #restoreWithoutStore() {
    const { start, oracle, settings } = this.#life
    const { history } = start
    if (history.setting !== 'on' || history.eachKeptFrom === Infinity) return
    const directory = this.#pick(history.directoriesOf(settings.directories))
    const storage = history.options.directory
      ? DIRECTORIES.reduce((rest, store) => rest.without(store), start.storage)
      : start.storage.afterKill()
    if (this.#life.random(2) === 0) {
      const target = this.#pickTarget(history)
      if (target.number > history.archived) return
      return this.#restore(storage, directory, target, history.mustRestore(oracle, target))
    }
    const reached = await this.#restoreAndObserve(storage, directory, undefined)
    assert.ok(reached.number >= history.archived, 'History has a gap: it lacks what was flushed')
  }

  /** Restores to a point, by its position or by its time. */
  async #restore(storage, from, target, isOwed) {
    const { positions, random, counts, start } = this.#life
    const byTime = target.time !== undefined && random(3) === 0
    try {
      const to = byTime ? new Date(target.time) : target.position
      const reached = await this.#restoreAndObserve(storage, from, to)
      if (!byTime) return assert.equal(reached.position, target.position)
      assert.equal(reached.time, target.time, 'A restore ends at another time')
      // A history directory alone may end between two commits of one millisecond.
      const isAlone = !DIRECTORIES.includes(from)
      const next = positions.at(reached.number + 1)
      const isLast =
        next?.time !== target.time || (isAlone && reached.number >= start.history.archived)
      assert.ok(isLast, 'A restore leaves out a commit of its time')
    } catch (error) {
      if (error.code === 'PACT_CORRUPT' && start.hasRotted) return
      if (error.code !== 'PACT_HISTORY_GONE') throw error
      counts.gone++
      assert.ok(!isOwed || this.#life.history.hasFailed, `History has a gap: ${error.message}`)
    }
  }

  async #restoreAndObserve(storage, from, to) {
    const { oracle, positions, encryption, counts } = this.#life
    const machine = this.#machineFor(storage)
    counts.restores++
    try {
      const options = { to, encryption, onWarning: nothing }
      const { position, time } = await restoreStore(machine, from, RESTORED, options)
      const key = encryption && { key: encryption.key }
      const db = await openStore(machine, RESTORED, { readOnly: true, encryption: key })
      try {
        assert.equal(db.position, position, 'A restored store is at another position')
        return positions.observe(oracle, db, time.getTime())
      } finally {
        await db.close()
      }
    } finally {
      assert.equal(machine.disk.openFiles, 0, 'A restore left a file open')
    }
  }

  /** Another process, whose disk does not fail. */
  #machineFor(storage) {
    const { clock, random, sizes } = this.#life
    const world = { storage, clock, random, onMoment: nothing, faultOf: nothing, isInstant: true }
    return { disk: new SimulatedDisk(world), clock, sizes: random(8) === 0 ? sizes : CHEAP_SIZES }
  }

  /** Picks a point of the branch, mostly one that must be kept. */
  #pickTarget(history) {
    const { oracle, positions, random } = this.#life
    const kept = positions.branch.filter((point) => history.mustFeed(oracle, point))
    return this.#pick(kept.length === 0 || random(8) === 0 ? positions.branch : kept)
  }

  #pick(items) {
    return items[this.#life.random(items.length)]
  }
}
