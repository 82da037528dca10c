import { randomBytes } from 'node:crypto'
import { contextFor, openEngine, openFollower, system } from '../../dist/engine/index.js'
import { AttachedEngine } from '../../dist/remote/attached-engine.js'
import { Host } from '../../dist/remote/host.js'
import { linkPair } from '../../dist/remote/link.js'
import { OpenStore } from '../../dist/store/store.js'
import { FaultyDisk } from './faulty-disk.js'
import { optionsOf, SCHEME } from './schemes.js'
import { METHOD, newDirectory } from './stores.js'

/** Passes what one end sends through `tap`, which may drop it, change it or cut the link. */
function tapped(end, tap) {
  return {
    listen: (listener) => end.listen(listener),
    send: (message) => tap(message, end) ?? end.send(message),
    pause: () => end.pause(),
    resume: () => end.resume(),
    close: () => end.close(),
  }
}

/** An owner and its attached stores in one thread, on real files. A client connects again by itself. */
export class Group {
  /** The ids of the clients that the host is told are dead. */
  dead = new Set()
  disk = new FaultyDisk()
  #clients = []
  #options

  static async open(t, options, directory = newDirectory()) {
    const group = new Group()
    group.directory = directory
    group.#options = { recovery: METHOD, ...optionsOf(SCHEME), onWarning() {}, ...options }
    await group.#own()
    t.teardown(() => group.close())
    return group
  }

  /**
   * Returns a client. Its `up` and `down` may be set to taps for what it sends and is sent. A tap
   * returns `undefined` to let the message pass.
   */
  async attach(overrides) {
    const options = { ...this.#options, ...overrides }
    const follower = await openFollower(system, this.directory, options)
    const context = contextFor(system, this.directory, options)
    const id = randomBytes(12).toString('hex')
    const process = this.#clients.length + 1
    const engine = new AttachedEngine({ context, follower, clientId: id, process, options })
    const client = { id, engine, db: new OpenStore(engine), reconnects: true, links: 0 }
    const close = client.db.close.bind(client.db)
    client.db.close = () => close().finally(() => (client.reconnects = false))
    client.connect = () => this.#connect(client)
    this.#clients.push(client)
    if (!options.readOnly) client.connect()
    return client
  }

  /**
   * Closes the owner, and gives its clients to a new one. With `kill`, it writes and says no more.
   * `meanwhile` is called between the two owners.
   */
  async takeOver({ kill = false, meanwhile } = {}) {
    const { host, owner } = this
    this.host = undefined
    if (kill) {
      for (const client of this.#clients) client.cut?.()
      this.disk.intercept = ({ method }, proceed) =>
        ['close', 'list'].includes(method) ? proceed() : Promise.reject(new Error('killed'))
    }
    await host.close()
    await owner.close().catch(() => {})
    meanwhile?.()
    this.disk = new FaultyDisk()
    await this.#own()
    for (const client of this.#clients) if (client.reconnects) client.connect()
  }

  async close() {
    await Promise.all(this.#clients.map(({ db }) => db.close()))
    await this.host?.close()
    await this.owner.close().catch(() => {})
  }

  async #own() {
    const environment = { ...system, disk: this.disk.wrap(system.disk) }
    const options = { ...this.#options, publishes: true }
    this.engine = await openEngine(environment, this.directory, options)
    this.host = new Host(this.engine, { isDead: async (id) => this.dead.has(id), process: 0 })
    this.owner = new OpenStore(this.engine)
  }

  #connect(client) {
    if (this.host === undefined) return
    const [ours, theirs] = linkPair(system.clock)
    const number = ++client.links
    client.cut = () => ours.close()
    client.end = ours
    this.host.serve(tapped(theirs, (message, end) => client.down?.(message, end)))
    const closed = client.engine.connect(tapped(ours, (message, end) => client.up?.(message, end)))
    void closed.then(async () => {
      await new Promise((resolve) => system.clock.nextTurn(resolve))
      if (client.reconnects && client.links === number) client.connect()
    })
  }
}
