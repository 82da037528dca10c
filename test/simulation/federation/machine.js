import { federate } from '../../../dist/federation/index.js'
import { openStore } from '../../../dist/store/open-store.js'
import { SCHEME, SCHEMES } from '../../support/schemes.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SimulatedStorage } from '../../support/simulated-storage.js'

const SIZES = { page: 256, cache: 64 * 1024, slice: 1000, file: 8000, preallocation: 3200 }

/** What a process sees of the clock: after its death, nothing more happens to it. */
function clockOf(clock, life, machine) {
  const ifAlive = (callback) => () => {
    if (life.isAlive) callback()
  }
  const after = (delay, callback) => clock.after(delay, ifAlive(callback))
  return {
    now: clock.now,
    date: () => clock.date() + machine.skew,
    randomBytes: clock.randomBytes,
    after,
    sleep: (delay) => new Promise((resolve) => after(delay, resolve)),
    nextTurn: (callback) => clock.nextTurn(ifAlive(callback)),
    afterMicrotasks: (callback) => clock.afterMicrotasks(ifAlive(callback)),
    every(interval, callback) {
      const cancel = clock.every(interval, () => (life.isAlive ? callback() : cancel()))
      return cancel
    },
  }
}

/** A host with a disk, on which one process after another runs a node. */
export class Machine {
  storage = new SimulatedStorage()
  directory = '/data'
  /** Of `federate`, in place of the cluster's. */
  options = {}
  /**
   * The running process, with its `db`, its participant `extra` and its `node` once it has them.
   */
  life
  /** Gives the code of an error with which to fail a call of the disk. */
  faultOf = () => undefined
  #cluster
  #settings

  constructor(cluster, name, settings) {
    this.name = name
    this.#cluster = cluster
    this.#settings = settings
    this.skew = settings.skew ?? 0
    this.scheme = settings.scheme ?? SCHEMES[SCHEME]
  }

  get db() {
    return this.life.db
  }

  get node() {
    return this.life.node
  }

  get isUp() {
    return this.life?.node !== undefined
  }

  /** Resolves once it is up, or has crashed again. */
  start() {
    const life = (this.life = { isAlive: true })
    life.died = new Promise((resolve) => (life.die = resolve))
    life.clock = clockOf(this.#cluster.clock, life, this)
    return Promise.race([this.#boot(life), life.died])
  }

  /** A `'power loss'` keeps any part of what was not synced, and a `'total loss'` none. */
  crash(how = 'power loss') {
    const { life, storage } = this
    if (life === undefined) return
    this.#cluster.trace(`${this.name}: ${how}`)
    life.isAlive = false
    this.life = undefined
    const chance = how === 'total loss' ? () => 0 : this.#cluster.random
    this.storage = how === 'kill' ? storage.afterKill() : storage.afterPowerLoss(chance)
    life.die()
  }

  async restart(how) {
    this.crash(how)
    await this.start()
  }

  /** Closes the node, and makes the same open store a node again. */
  rejoin() {
    const { life, node } = this
    life.node = undefined
    return Promise.race([node.close().then(() => this.#federate(life)), life.died])
  }

  /** Resolves with `{ value }` or `{ error }`, or with `{}` if the process dies first. */
  transact(work, options) {
    const { life } = this
    const outcome = life.node.transaction(work, options).then(
      (value) => (life.isAlive ? { value } : {}),
      (error) => (life.isAlive ? { error } : {}),
    )
    return Promise.race([outcome, life.died.then(() => ({}))])
  }

  open(life, directory) {
    const { recovery, durability, lockTimeout, memoryLimit } = this.#settings
    const { random, warnings } = this.#cluster
    const { clock } = life
    life.disk ??= new SimulatedDisk({
      storage: this.storage,
      clock,
      random,
      onMoment: (moment) => life.isAlive && this.#cluster.noteMoment(this.name, moment),
      faultOf: () => this.faultOf(),
    })
    const onWarning = (warning) => life.isAlive && warnings.push(warning)
    const options = { recovery, durability, lockTimeout, memoryLimit, onWarning, ...this.scheme }
    return openStore({ disk: life.disk, clock, sizes: SIZES }, directory, options)
  }

  async #boot(life) {
    life.db = await this.open(life, this.directory)
    if (this.#settings.hasExtra) life.extra = await this.open(life, '/extra')
    await this.#federate(life)
  }

  /** With `listingDelay`, it says what it had in doubt only some time after it was asked. */
  #participant({ extra, clock }) {
    const { listingDelay } = this.#settings
    if (listingDelay === undefined) return extra
    return {
      begin: (context) => extra.begin(context),
      commitPrepared: (id) => extra.commitPrepared(id),
      abortPrepared: (id) => extra.abortPrepared(id),
      async inDoubt() {
        const prepared = extra.inDoubt()
        await clock.sleep(listingDelay)
        return prepared
      },
    }
  }

  async #federate(life) {
    const { timeout, procedures, hasExtra } = this.#settings
    life.node = await federate(life.db, {
      name: this.name,
      transport: this.#cluster.network.transportFor(() => life.isAlive),
      participants: hasExtra ? { extra: this.#participant(life) } : {},
      procedures: procedures?.(this),
      timeout,
      ...this.#cluster.commitOptions(this, life),
      ...this.options,
    })
  }
}
