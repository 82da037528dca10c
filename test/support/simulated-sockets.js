import { systemError } from './faulty-disk.js'
import { SimulatedFile } from './simulated-file.js'

/**
 * The sockets of one simulated host. Bytes arrive in order, after a delay, and sometimes in pieces.
 * A connection that ends may lose its last bytes, and a writer is sometimes told to wait.
 *
 * A process has a `clock`, a `storage`, `isAlive`, and `step(text)`, which is called wherever a crash
 * could fall and returns false if the process is dead.
 */
export class SimulatedSockets {
  #clock
  #random
  /** The file of each socket that is listening, to its process and its `accept`. */
  #listeners = new Map()
  #ends = new Set()

  constructor(clock, random) {
    this.#clock = clock
    this.#random = random
  }

  /** The engine's socket interface, for one process. */
  of(process) {
    return {
      listen: (path, like, accept) => this.#listen(process, path, like, accept),
      connect: (path) => this.#connect(process, path),
    }
  }

  /** How many listeners and connections a process has open. */
  countOf(process) {
    const all = [...this.#listeners.values(), ...this.#ends]
    return all.filter((socket) => socket.process === process).length
  }

  /** Closes the sockets of a process, as the kernel does when it dies. Their files stay. */
  closeAllOf(process) {
    for (const [file, listener] of this.#listeners)
      if (listener.process === process) this.#listeners.delete(file)
    for (const end of this.#ends) if (end.process === process) end.close()
  }

  /** Ends one connection, though both of its processes live. */
  cutOne() {
    ;[...this.#ends][this.#random(this.#ends.size)]?.close()
  }

  async #listen(process, path, like, accept) {
    const { clock, storage } = process
    await clock.sleep(this.#random(3))
    if (like !== undefined && !storage.names.has(like)) throw systemError('ENOENT')
    const file = new SimulatedFile()
    storage.changeName({ to: path, node: file })
    this.#listeners.set(file, { process, accept })
    process.step(`after listening at ${path}`)
    const isInPlace = () => storage.names.get(path) === file
    const close = async () => {
      await clock.sleep(this.#random(3))
      if (isInPlace()) storage.changeName({ from: path })
      this.#listeners.delete(file)
    }
    return { isInPlace, close }
  }

  async #connect(process, path) {
    await process.clock.sleep(this.#random(3))
    const listener = this.#listeners.get(process.storage.names.get(path))
    if (listener === undefined) return 'dead'
    const [ours, theirs] = [process, listener.process].map(
      (owner) => new End(owner, this.#clock, this.#random, this.#ends),
    )
    ours.peer = theirs
    theirs.peer = ours
    listener.process.clock.after(this.#random(3), () => listener.accept(theirs))
    process.step(`after connecting to ${path}`)
    await process.clock.sleep(this.#random(2))
    return ours
  }
}

const END_OF_STREAM = Symbol('end of stream')

/** One end of a connection. */
class End {
  peer
  #clock
  #random
  #openEnds
  #receiver
  /** What the peer has sent and this end has not read, each with the time at which it arrives. */
  #inbox = []
  #isPaused = false
  #isReadDue = false
  #owesDrain = false

  constructor(process, clock, random, openEnds) {
    this.process = process
    this.#clock = clock
    this.#random = random
    this.#openEnds = openEnds.add(this)
  }

  start(receiver) {
    this.#receiver = receiver
    if (this.#isOpen) this.#readSoon()
    else this.process.clock.nextTurn(() => receiver.onClose())
  }

  write(chunks) {
    if (!this.#isOpen || !this.process.step('before sending')) return true
    const bytes = Buffer.concat(chunks)
    const cut = this.#random(6) === 0 ? [1, 4, bytes.length - 1][this.#random(3)] : 0
    for (const piece of [bytes.subarray(0, cut), bytes.subarray(cut)])
      if (piece.length > 0) this.peer.#take(piece)
    this.process.step('after sending')
    this.peer.#owesDrain ||= this.#random(20) === 0
    if (!this.peer.#isOpen) this.peer.#failWaitingWrite()
    return !this.peer.#owesDrain
  }

  setPaused(isPaused) {
    this.#isPaused = isPaused
    this.#readSoon()
  }

  close() {
    if (!this.#openEnds.delete(this)) return
    const unread = this.peer.#inbox
    if (this.#random(3) === 0) unread.length = this.#random(unread.length)
    this.peer.#take(END_OF_STREAM)
    this.#failWaitingWrite()
    const receiver = this.#receiver
    if (receiver) this.process.clock.nextTurn(() => receiver.onClose())
  }

  get #isOpen() {
    return this.#openEnds.has(this)
  }

  get #canRead() {
    return this.#isOpen && this.#receiver !== undefined && !this.#isPaused && this.#inbox.length > 0
  }

  /** A write that waits for a closed end fails, so the peer learns of it even if it has stopped reading. */
  #failWaitingWrite() {
    if (this.#owesDrain) this.peer.process.clock.nextTurn(() => this.peer.close())
  }

  #take(data) {
    const delay = this.#random(this.#random(15) === 0 ? 40 : 3)
    this.#inbox.push({ data, time: this.#clock.now() + delay })
    this.#readSoon()
  }

  #readSoon() {
    if (this.#isReadDue || !this.#canRead) return
    this.#isReadDue = true
    this.process.clock.after(Math.max(this.#inbox[0].time - this.#clock.now(), 0), () => {
      this.#isReadDue = false
      if (this.#canRead) this.#read()
      this.#readSoon()
    })
  }

  #read() {
    const { data } = this.#inbox.shift()
    if (data === END_OF_STREAM) return this.close()
    if (!this.process.step('on receiving')) return
    if (this.#owesDrain && this.#inbox.length === 0) {
      this.#owesDrain = false
      const { peer } = this
      peer.process.clock.nextTurn(() => peer.#isOpen && peer.#receiver?.onDrain())
    }
    this.#receiver.onData(data)
  }
}
