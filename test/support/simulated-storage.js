import { dirname } from 'node:path'
import { SimulatedFile } from './simulated-file.js'

export const DIRECTORY = 'directory'

function applyTo(names, { from, to, node }) {
  names.delete(from)
  if (to !== undefined) names.set(to, node)
}

/** The state of a file system: what a process sees of it, and what would outlast a power loss. */
export class SimulatedStorage {
  /** Paths to files and directories. */
  names = new Map([['/', DIRECTORY]])
  #durableNames = new Map(this.names)
  /** Creates `{ to, node }`, removes `{ from }` and renames, which have all three. */
  #unsynced = []

  list(directory) {
    const prefix = directory === '/' ? directory : `${directory}/`
    const names = []
    for (const path of this.names.keys()) {
      if (path !== '/' && path.startsWith(prefix) && !path.includes('/', prefix.length))
        names.push(path.slice(prefix.length))
    }
    return names
  }

  changeName(change) {
    applyTo(this.names, change)
    this.#unsynced.push(change)
  }

  /** Returns what to call when the sync succeeds. */
  beginDirectorySync(directory) {
    const covered = this.#unsynced.filter(({ from, to }) => dirname(from ?? to) === directory)
    return () => {
      for (const change of covered)
        if (this.#unsynced.includes(change)) applyTo(this.#durableNames, change)
      this.#unsynced = this.#unsynced.filter((change) => !covered.includes(change))
    }
  }

  /**
   * Another program puts a copy of a file in its place, removes it, cuts it short, or writes it
   * over with `older`, a copy from some time before.
   */
  meddleWith(path, how, older) {
    const file = this.names.get(path)
    if (how === 'replace') this.changeName({ to: path, node: SimulatedFile.holding(file.cached) })
    else if (how === 'remove') this.changeName({ from: path })
    else file.change({ position: 0 })
    if (how === 'overwrite') file.change({ position: 0, data: older })
  }

  /** A killed process leaves the page cache as it is. */
  afterKill() {
    const copies = new Map([
      [DIRECTORY, DIRECTORY],
      [undefined, undefined],
    ])
    const copyOf = (node) => (copies.has(node) ? copies : copies.set(node, node.copy())).get(node)
    const copyAll = (names) => new Map([...names].map(([path, node]) => [path, copyOf(node)]))
    const storage = new SimulatedStorage()
    storage.names = copyAll(this.names)
    storage.#durableNames = copyAll(this.#durableNames)
    storage.#unsynced = this.#unsynced.map((change) => ({ ...change, node: copyOf(change.node) }))
    return storage
  }

  afterPowerLoss(random) {
    const names = new Map(this.#durableNames)
    for (const change of this.#unsynced) if (random(2) === 0) applyTo(names, change)
    const isReachable = (path) => path === '/' || (names.has(path) && isReachable(dirname(path)))
    const storage = new SimulatedStorage()
    for (const [path, node] of names) {
      if (isReachable(path))
        storage.names.set(path, node === DIRECTORY ? node : node.afterPowerLoss(random))
    }
    storage.#durableNames = new Map(storage.names)
    return storage
  }

  /** A directory is gone, with all that was in it. */
  without(directory) {
    const storage = this.afterKill()
    const isIn = (path) => path !== undefined && `${path}/`.startsWith(`${directory}/`)
    for (const names of [storage.names, storage.#durableNames])
      for (const path of names.keys()) if (isIn(path)) names.delete(path)
    storage.#unsynced = storage.#unsynced.filter(({ from, to }) => !isIn(from ?? to))
    return storage
  }

  /** One file of a directory has a flipped bit or a zeroed sector, or is shortened or gone. */
  afterRot(random, directory) {
    const storage = this.afterPowerLoss(random)
    const files = [...storage.names].filter(
      ([path, node]) => dirname(path) === directory && node.durable?.length > 0,
    )
    const [path, { durable }] = files[random(files.length)]
    // A version store begins with much padding, where damage would show little.
    let at = random(durable.length)
    for (let tries = 0; tries < 50 && durable[at] === 0; tries++) at = random(durable.length)
    const sector = at - (at % 512)
    const harms = [
      (bytes) => bytes.fill(bytes[at] ^ (1 << random(8)), at, at + 1),
      (bytes) => bytes.fill(0, sector, Math.min(sector + 512, bytes.length)),
      (bytes) => bytes.subarray(0, at),
      () => undefined,
    ]
    const harmed = harms[random(harms.length)](Buffer.from(durable))
    const change = harmed ? { to: path, node: SimulatedFile.holding(harmed) } : { from: path }
    for (const names of [storage.names, storage.#durableNames]) applyTo(names, change)
    return storage
  }
}
