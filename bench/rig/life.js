import { spawn } from 'node:child_process'
import { EventEmitter, once } from 'node:events'
import { join } from 'node:path'
import { adopt, CHILD_ENV } from '../processes.js'
import { KILLED } from './outcomes.js'

const NO_ANSWER = { error: { code: KILLED, message: 'The process ended without an answer' } }

/** One process of node-process.js. It emits 'ready' and 'warning'. */
export class Life extends EventEmitter {
  /** Resolves with the signal or the exit code, once all that the process told has been read. */
  ended
  #child
  #questions = new Map()
  #asked = 0
  #hasEnded = false

  constructor(settings) {
    super()
    this.#child = spawn(process.execPath, [join(import.meta.dirname, 'node-process.js')], {
      env: CHILD_ENV,
      stdio: ['pipe', 'ignore', 'inherit', 'pipe'],
    })
    adopt(this.#child)
    // A write may race with the process's death, which `ended` reports.
    this.#child.stdin.on('error', () => undefined)
    this.#send(settings)

    // A line that a kill cut short stays here: its write never returned.
    let partial = ''
    this.#child.stdio[3].setEncoding('utf8').on('data', (text) => {
      const lines = `${partial}${text}`.split('\n')
      partial = lines.pop()
      for (const line of lines) this.#hear(JSON.parse(line))
    })
    this.ended = once(this.#child, 'close').then(([code, signal]) => {
      this.#hasEnded = true
      for (const number of this.#questions.keys()) this.#hear({ number, answer: NO_ANSWER })
      return signal ?? code
    })
  }

  /** Resolves with `{ result }` or `{ error }`, and all that was noted on the way. */
  async ask(command, argument) {
    if (this.#hasEnded) return NO_ANSWER
    const number = ++this.#asked
    this.#send({ number, command, argument })
    return new Promise((resolve) => this.#questions.set(number, { resolve, noted: {} }))
  }

  signal(name) {
    this.#child.kill(name)
  }

  #send(message) {
    this.#child.stdin.write(`${JSON.stringify(message)}\n`)
  }

  #hear({ ready, warning, number, notes, answer }) {
    if (ready) return this.emit('ready', ready)
    if (warning) return this.emit('warning', warning)
    const { resolve, noted } = this.#questions.get(number)
    if (notes) return Object.assign(noted, notes)
    this.#questions.delete(number)
    resolve({ ...noted, ...answer })
  }
}
