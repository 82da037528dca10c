import { mkdir, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { aims, randomSource } from './aims.js'
import { Auditor } from './auditor.js'
import { HistoryAuditor, HistoryFault, MAX_BYTES } from './history-auditor.js'
import { PhaseTracker } from './phases.js'
import { countReadableFiles, unfinishedWork } from './remains.js'
import { runVictim } from './victim.js'

const CLIENTS = 16
const KILLS_PER_RESTORE = 8

/** The store failed by itself: it did not open, refused a commit, hung, or gave up on its history. */
class StoreFailure extends Error {}

/** Makes a store, kills its process `kills` times, and adds what happened to `tally`. */
export async function killStore(subject, settings, tally) {
  const store = new KilledStore(subject, settings, tally)
  try {
    await store.killRepeatedly()
  } catch (error) {
    if (!(error instanceof StoreFailure || error instanceof HistoryFault)) throw error
    const phase = store.phases.current ?? 'start'
    settings.say(`${subject.name} failed in the phase "${phase}": ${error.message}`)
    tally[error.kind ?? 'failures']++
  }
  tally.acknowledged += store.auditor.acknowledged
  for (const [fault, count] of Object.entries(store.auditor.faults)) tally[fault] += count
}

/** One store, with the processes that open it one after another, and the checks between them. */
class KilledStore {
  phases = new PhaseTracker()
  auditor
  #subject
  #settings
  #tally
  #random
  /** These two are set once a store with history has been made. */
  #historyAuditor
  #historyDirectory
  /** What the last kill left unfinished, which must not count for the next one too. */
  #unfinished = {}

  constructor(subject, settings, tally) {
    this.auditor = new Auditor(settings.objects)
    this.#subject = subject
    this.#settings = settings
    this.#tally = tally
    this.#random = randomSource(`${settings.seed}/history`)
  }

  async killRepeatedly() {
    const { directory, isHistoryOutside, kills, seed, onKill } = this.#settings
    const { phases } = this
    const tally = this.#tally
    const outside = isHistoryOutside ? join(directory, 'history') : undefined
    // Only the first process names the option, and the store must remember it through the kills.
    const history = this.#subject.hasHistory
      ? { maxBytes: MAX_BYTES, directory: outside }
      : undefined
    await mkdir(join(directory, 'store'))
    await this.#run({ isNew: true, history })

    const plan = aims(seed, phases, 'checkpoint' in phases.lastMs, this.#historyDirectory)
    for (let done = 1; done <= kills; done++) {
      const { checkpointAfter, flushEvery, ...aim } = plan.next().value
      const previous = phases.current
      await this.#run({ clients: this.auditor.enrol(CLIENTS), checkpointAfter, flushEvery }, aim)
      tally.kills++
      tally.phases[phases.current]++
      if (previous === 'recovery' && phases.current === 'recovery') tally.recoveryAfterRecovery++
      this.#inspectRemains()
      if (history && (kills - done) % KILLS_PER_RESTORE === 0) await this.#checkRestores()
      onKill()
    }
    // The last kill needs its audit too.
    await this.#run({})
  }

  /** Runs one process on the store, and audits all that it told. */
  async #run(task, aim) {
    const after = this.#historyAuditor?.pick(this.#random())
    this.#historyAuditor?.resume(after)
    const directory = join(this.#settings.directory, 'store')
    await this.#runVictim({ directory, after, ...task }, aim, (message) => {
      this.phases.follow(message)
      if (message.event === 'found') this.auditor.audit(message)
      if (message.event === 'committed') this.auditor.acknowledge(message.client, message.commit)
      if (this.#subject.hasHistory) this.#followHistory(message)
    })
  }

  async #runVictim(task, aim, onMessage) {
    const { adapter, isEncrypted } = this.#subject
    const victim = { adapter, isEncrypted, objects: this.#settings.objects, clients: [], ...task }
    const { events, failure } = await runVictim(victim, aim ?? {})
    for (const message of events) {
      // A kill may well leave a torn tail to warn of, but must never cost history anything.
      if (message.event === 'warned' && message.code.startsWith('PACT_HISTORY'))
        throw new StoreFailure(message.message)
      onMessage(message)
    }
    if (failure) throw new StoreFailure(failure)
  }

  #followHistory(message) {
    if (message.event === 'created') {
      this.#historyAuditor = new HistoryAuditor(this.#settings.objects, message.position)
      this.#historyDirectory = message.directory
    } else if (message.event === 'fed') {
      this.#historyAuditor.follow(message)
    } else if (message.event === 'flushed') {
      this.#historyAuditor.flushed = message.position
    } else if (message.event === 'found') {
      this.#historyAuditor.audit(message)
      // Opening brings history up to date, as a flush does.
      this.#historyAuditor.flushed = message.position
      this.#tally.feeds++
    }
  }

  #inspectRemains() {
    const tally = this.#tally
    if (this.#subject.isEncrypted) tally.readable += countReadableFiles(this.#settings.directory)
    if (!this.#subject.hasHistory) return
    const unfinished = unfinishedWork(this.#historyDirectory)
    for (const [work, name] of Object.entries(unfinished)) {
      if (name !== undefined && name !== this.#unfinished[work]) tally[work]++
    }
    this.#unfinished = unfinished
  }

  /** Restores the latest state and an earlier one, from the files as the kill has left them. */
  async #checkRestores() {
    const auditor = this.#historyAuditor
    const latest = await this.#restore(undefined)
    // History alone may lag behind the store, but never behind a flush.
    auditor.noteRestore(latest, this.#settings.isHistoryOutside ? auditor.flushed : auditor.newest)
    const to = auditor.pick(this.#random(), latest.position)
    auditor.noteRestore(await this.#restore(to), to, to)
  }

  async #restore(to) {
    const { isHistoryOutside } = this.#settings
    const from = isHistoryOutside ? this.#historyDirectory : dirname(this.#historyDirectory)
    const directory = join(this.#settings.directory, 'restored')
    let found
    await this.#runVictim({ directory, restoring: { from, to } }, undefined, (message) => {
      if (message.event === 'found') found = message
    })
    await rm(directory, { recursive: true })
    this.#tally.restores++
    if (isHistoryOutside) this.#tally.restoresFromOutside++
    return found
  }
}
