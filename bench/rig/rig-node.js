import { EventEmitter, once } from 'node:events'
import { Life } from './life.js'

/** A node through all its lives. It emits 'up', and 'died' if a process ends unbidden. */
export class RigNode extends EventEmitter {
  /** What its restarts found unfinished, which shows that kills came in mid-commit. */
  found = { inDoubt: 0, undelivered: 0 }
  warnings = []
  #settings
  #network
  #life
  #isUp = false
  #isRetired = false
  #killed = new WeakSet()

  constructor(settings, network) {
    super()
    // Each of its clients may be waiting for it.
    this.setMaxListeners(0)
    this.name = settings.name
    this.directory = settings.directory
    this.#settings = settings
    this.#network = network
  }

  async start() {
    if (this.#isRetired) return
    const life = (this.#life = new Life(this.#settings))
    life.on('warning', (warning) => this.warnings.push(warning))
    void life.ended.then((how) => this.#killed.has(life) || this.emit('died', how))
    const [{ address, found }] = await once(life, 'ready')
    this.found.inDoubt += found.inDoubt
    this.found.undelivered += found.undelivered
    this.#network.locate(this.name, address)
    this.#isUp = true
    this.emit('up')
  }

  /** Waits for the node to be up. */
  async ask(command, argument) {
    while (!this.#isUp) await once(this, 'up')
    return this.#life.ask(command, argument)
  }

  async kill() {
    this.#isUp = false
    this.#network.locate(this.name, undefined)
    this.#killed.add(this.#life)
    this.#life.signal('SIGKILL')
    await this.#life.ended
  }

  /** For good: a fault that is still under way cannot restart it. */
  retire() {
    this.#isRetired = true
    return this.kill()
  }

  pause() {
    this.#life.signal('SIGSTOP')
  }

  resume() {
    this.#life.signal('SIGCONT')
  }
}
