import { once } from 'node:events'
import { connect, createServer } from 'node:net'

export const HOST = '127.0.0.1'

/** One direction of traffic. What it holds back arrives late, as TCP's retransmissions would. */
export class Valve {
  #held

  pass(deliver) {
    if (this.#held === undefined) deliver()
    else this.#held.push(deliver)
  }

  shut() {
    this.#held ??= []
  }

  open() {
    const held = this.#held ?? []
    this.#held = undefined
    for (const deliver of held) deliver()
  }
}

/** Carries the connections that one node dials to another. */
export class Proxy {
  /** The port of the node that is dialled, while it runs. */
  target
  #isResetting = false
  #sockets = new Set()
  #server = createServer({ noDelay: true }, (socket) => this.#accept(socket))
  #outward
  #back

  constructor(outward, back) {
    this.#outward = outward
    this.#back = back
  }

  async listen() {
    await once(this.#server.listen(0, HOST), 'listening')
  }

  get address() {
    return `${HOST}:${this.#server.address().port}`
  }

  startResetting() {
    this.#isResetting = true
    for (const socket of this.#sockets) reset(socket)
  }

  stopResetting() {
    this.#isResetting = false
  }

  close() {
    this.#server.close()
    for (const socket of this.#sockets) socket.destroy()
  }

  #accept(dialler) {
    this.#track(dialler)
    if (this.#isResetting || this.target === undefined) return reset(dialler)
    const dialled = connect({ host: HOST, port: this.target, noDelay: true })
    this.#track(dialled)
    forward(dialler, dialled, this.#outward)
    forward(dialled, dialler, this.#back)
  }

  #track(socket) {
    this.#sockets.add(socket)
    // An error is followed by 'close', which is what the other side is told.
    socket.on('error', () => socket.destroy())
    socket.on('close', () => this.#sockets.delete(socket))
  }
}

function forward(from, to, valve) {
  from.on('data', (bytes) => valve.pass(() => to.write(bytes)))
  from.on('close', () => valve.pass(() => to.end()))
}

/** Node cannot reset a socket that is being shut down. */
function reset(socket) {
  if (socket.readyState === 'open') socket.resetAndDestroy()
  else socket.destroy()
}
