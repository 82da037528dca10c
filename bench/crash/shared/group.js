// @ts-check
// The processes on one shared store, as their parent sees them. The group starts, signals and asks
// them, and notes all that they tell. It fails for good when one of them meets an error or ends
// without a kill, and then every wait rejects.
import { spawn } from 'node:child_process'
import { join } from 'node:path'
import { adopt, CHILD_ENV } from '../../processes.js'
import { readJournal } from '../journal.js'
import { CounterAuditor } from './counters.js'

/**
 * @typedef {{ at: number, count: number, counters: Record<string, number> }} Answer
 * @typedef {{ client: number, commit: number, role: string }} Committed
 * @typedef {{ at: number } & ({ event: 'started' | 'checkpointing' } | { event: 'error', text: string }
 *   | { event: 'answer', id: number } & Answer | { event: 'committed' } & Committed)} Message
 * @typedef {{ adapter: string, hasHistory?: boolean, isEncrypted?: boolean }} Subject
 * @typedef {{ directory: string, objects: number, patienceMs: number }} Settings
 */

/** The store has misbehaved. `kind` names the row of the table that counts it. */
export class Finding extends Error {
  /**
   * @param {'errors' | 'hangs' | 'twoOwners'} kind
   * @param {string} message
   */
  constructor(kind, message) {
    super(message)
    this.kind = kind
  }
}

/** One process. Its times are those of the journal's clock. */
export class Member {
  hasStarted = false
  isOpen = false
  isKilled = false
  /** When it first made a commit as the owner. */
  ownerSince = Infinity
  checkpointBegan = -Infinity
  /** @type {Map<number, Committed & { at: number }>} The last commit of each of its clients. */
  lastCommits = new Map()
  #child
  #adopted
  /** @type {Map<number, (answer: Answer) => void>} */
  #questions = new Map()
  #lastId = 0

  /**
   * @param {{ clients: number[] }} task
   * @param {(message: Message) => void} onMessage
   */
  constructor(task, onMessage) {
    const program = join(import.meta.dirname, 'member-process.js')
    this.clients = task.clients
    this.#child = spawn(process.execPath, [program, JSON.stringify(task)], {
      env: CHILD_ENV,
      stdio: ['pipe', 'ignore', 'inherit', 'pipe'],
    })
    this.#adopted = adopt(this.#child)
    // A command may be on its way when the process dies, which `ended` reports.
    this.#child.stdin?.on('error', () => undefined)
    const journal = readJournal(this.#child, (/** @type {Message} */ message) => {
      this.#follow(message)
      onMessage(message)
    })
    this.ended = Promise.all([this.#adopted.exited, journal])
  }

  get isOwner() {
    return this.ownerSince < Infinity
  }

  /**
   * Resolves with the answer, or with `undefined` if the process ends first.
   * @param {string} command
   * @param {number} [argument]
   * @returns {Promise<Answer | undefined>}
   */
  ask(command, argument) {
    const id = ++this.#lastId
    this.#child.stdin?.write(`${JSON.stringify({ id, command, argument })}\n`)
    return new Promise((resolve) => {
      this.#questions.set(id, resolve)
      void this.ended.then(() => resolve(undefined))
    })
  }

  /** @param {NodeJS.Signals} name */
  signal(name) {
    this.isKilled ||= name === 'SIGKILL'
    this.#adopted.signal(name)
  }

  /** @param {Message} message */
  #follow(message) {
    if (message.event === 'started') {
      this.hasStarted = true
    } else if (message.event === 'checkpointing') {
      this.checkpointBegan = message.at
    } else if (message.event === 'answer') {
      this.#questions.get(message.id)?.(message)
      this.#questions.delete(message.id)
    } else if (message.event === 'committed') {
      this.lastCommits.set(message.client, message)
      if (message.role === 'owner') this.ownerSince = Math.min(this.ownerSince, message.at)
    }
  }
}

export class Group {
  /** @type {Member[]} Those that have not been killed. */
  members = []
  auditor = new CounterAuditor()
  counts = { acknowledged: 0, reads: 0, stale: 0 }
  #subject
  #settings
  /** @type {Member[]} */
  #everStarted = []
  /** @type {Set<Member>} Those that have a read to answer. */
  #reading = new Set()
  /** @type {Set<() => void>} */
  #waits = new Set()
  /** @type {Finding | undefined} */
  #failure

  /**
   * @param {Subject} subject
   * @param {Settings} settings
   */
  constructor(subject, settings) {
    this.#subject = subject
    this.#settings = settings
  }

  get owner() {
    return this.members.find(({ isOwner }) => isOwner)
  }

  /** Starts a process, which does not open the store until it is asked to. */
  start() {
    const task = { ...this.#subject, ...this.#settings, clients: this.auditor.enrol() }
    /** @type {Member} */
    const member = new Member(task, (message) => this.#follow(member, message))
    this.members.push(member)
    this.#everStarted.push(member)
    void member.ended.then(([[code, signal]]) => {
      if (member.isKilled) for (const client of member.clients) this.auditor.noteKilled(client)
      else this.#fail(new Finding('errors', `A process ended with ${signal ?? code}.`))
    })
    return member
  }

  /** @param {Member} member */
  kill(member) {
    member.signal('SIGKILL')
    this.members = this.members.filter((other) => other !== member)
  }

  /** Resolves when all the processes that were killed have ended, and their journals are read. */
  async awaitKilled() {
    await Promise.all(this.#everStarted.flatMap(({ isKilled, ended }) => (isKilled ? [ended] : [])))
  }

  async killAll() {
    for (const member of this.members) this.kill(member)
    await this.awaitKilled()
  }

  /**
   * Has `reader` read a counter with a plain `get`, after the parent has heard of this commit.
   * @param {Member} reader
   * @param {Committed} committed
   */
  async checkRead(reader, { client, commit }) {
    const answer = await reader.ask('read', client)
    if (answer === undefined) return
    this.counts.reads++
    if (answer.count < commit) this.counts.stale++
  }

  /**
   * Resolves once `isMet` holds. It is tried after each message.
   * @param {string} what
   * @param {() => unknown} isMet
   * @returns {Promise<void>}
   */
  until(what, isMet) {
    return new Promise((resolve, reject) => {
      const giveUp = () => this.#fail(new Finding('hangs', `Waited in vain for ${what}.`))
      const watchdog = setTimeout(giveUp, this.#settings.patienceMs)
      const check = () => {
        if (this.#failure) reject(this.#failure)
        else if (isMet()) resolve()
        else return
        clearTimeout(watchdog)
        this.#waits.delete(check)
      }
      this.#waits.add(check)
      check()
    })
  }

  /**
   * Resolves as `promise` does, unless the group fails first or patience runs out.
   * @template T
   * @param {string} what
   * @param {Promise<T>} promise
   */
  async waitFor(what, promise) {
    let isDone = false
    void promise.then(() => {
      isDone = true
      this.#checkWaits()
    })
    await this.until(what, () => isDone)
    return promise
  }

  /**
   * @param {Member} member
   * @param {Message} message
   */
  #follow(member, message) {
    if (message.event === 'error') this.#fail(new Finding('errors', message.text))
    if (message.event === 'committed') {
      this.auditor.acknowledge(message.client, message.commit)
      this.counts.acknowledged++
      this.#readElsewhere(member, message)
      if (this.members.filter(({ isOwner }) => isOwner).length > 1)
        this.#fail(new Finding('twoOwners', 'Two living processes say that they own the store.'))
    }
    this.#checkWaits()
  }

  /**
   * Each process has one such read to answer at a time, so that they do not crowd out the commits.
   * @param {Member} writer
   * @param {Committed} committed
   */
  #readElsewhere(writer, committed) {
    for (const reader of this.members) {
      if (reader === writer || !reader.isOpen || this.#reading.has(reader)) continue
      this.#reading.add(reader)
      void this.checkRead(reader, committed).then(() => this.#reading.delete(reader))
    }
  }

  /** @param {Finding} finding */
  #fail(finding) {
    this.#failure ??= finding
    this.#checkWaits()
  }

  #checkWaits() {
    for (const check of this.#waits) check()
  }
}
