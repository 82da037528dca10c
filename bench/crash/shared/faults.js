// @ts-check
// Kills and pauses the processes of shared stores, and audits the stores. A store goes through rounds:
//
// 1. New processes replace those that were killed, and open the store while the others commit.
// 2. Once every client has committed, one fault strikes, or two if the second is aimed at a takeover.
// 3. Once every surviving client has committed again, the clients rest, and every process is audited.
//
// The clients rest while a new process starts, which makes a fault cheap and an audit exact.
import { rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { counted, table } from '../../report.js'
import { chanceFor } from '../../rig/chance.js'
import { now } from '../journal.js'
import { isContending } from './counters.js'
import { Finding, Group } from './group.js'
import { Phase, THIRDS } from './phase.js'

/** @import { Member, Settings, Subject } from './group.js' */

const MEMBERS = 3
const FAULTS_PER_STORE = 100
const LONGEST_LOAD_MS = 20
const LONGEST_PAUSE_MS = 30

/**
 * @typedef {object} Aim
 * @property {'kills' | 'pauses'} fault
 * @property {'owner' | 'other' | 'survivor'} victim A survivor is struck just after the owner is killed.
 * @property {boolean} [hasCheckpoint]
 */

/**
 * A pause needs no new process and so costs little, which is why there are more of them.
 * @type {Aim[]}
 */
const AIMS = [
  .../** @type {const} */ (['kills', 'pauses', 'pauses', 'pauses']).flatMap(aimsByRole),
  { fault: 'kills', victim: 'survivor' },
  { fault: 'pauses', victim: 'survivor' },
]

/**
 * @param {Aim['fault']} fault
 * @returns {Aim[]}
 */
function aimsByRole(fault) {
  return [false, true].flatMap((hasCheckpoint) => [
    { fault, victim: 'owner', hasCheckpoint },
    { fault, victim: 'other', hasCheckpoint },
  ])
}

const COUNTS = {
  faults: 'faults',
  'kills, owner': 'kills of the owner',
  'kills, other': 'kills of another process',
  'kills, takeover': 'kills during a takeover',
  'pauses, owner': 'pauses of the owner',
  'pauses, other': 'pauses of another process',
  'pauses, takeover': 'pauses during a takeover',
  'kills, checkpoint': 'of all kills, in a checkpoint',
  'pauses, checkpoint': 'of all pauses, in a checkpoint',
  acknowledged: 'commits acknowledged',
  reads: 'reads in another process',
}
const FINDINGS = {
  lost: 'commits lost',
  repeated: 'commits repeated',
  torn: 'commits torn',
  garbled: 'accounts missing or garbled',
  stale: 'stale reads',
  errors: 'errors',
  twoOwners: 'two owners at once',
  hangs: 'hangs',
}

/** These counts are also split by the third of the phase in which each fault fell. */
const SPLIT = ['kills, takeover', 'pauses, takeover', 'kills, checkpoint', 'pauses, checkpoint']

/** @typedef {Record<string, number>} Tally */

/** @param {string} kind */
function thirdsOf(kind) {
  return SPLIT.includes(kind) ? THIRDS.map((third) => `${kind}, ${third}`) : []
}

/** @param {Record<string, number>} tally */
export function hasFindings(tally) {
  return Object.keys(FINDINGS).some((kind) => tally[kind] > 0)
}

/** @param {Record<string, Record<string, number>>} tallies */
export function faultTable(tallies) {
  /** @type {(label: string, kinds: string[]) => string[]} */
  const line = (label, kinds) => [
    label,
    ...Object.values(tallies).map((tally) => kinds.map((kind) => counted(tally[kind])).join(' + ')),
  ]
  const lines = Object.entries({ ...COUNTS, ...FINDINGS }).flatMap(([kind, label]) => [
    line(label, [kind]),
    ...(SPLIT.includes(kind) ? [line('in its first, middle and last third', thirdsOf(kind))] : []),
  ])
  return table(['SIGKILL and SIGSTOP', ...Object.keys(tallies)], lines)
}

/**
 * @typedef {Subject & { name: string, kills: number }} NamedSubject
 * @typedef {Omit<Settings, 'directory'> & { seed: number, newDirectory: () => Promise<string>, say: (text: string) => void }} RunSettings
 */

/**
 * Gives each subject as many faults as its `kills` says, and resolves with a tally for each name.
 * @param {NamedSubject[]} subjects
 * @param {RunSettings} settings
 */
export async function measureFaults(subjects, settings) {
  const tallies = await Promise.all(subjects.map((subject) => strikeStores(subject, settings)))
  return Object.fromEntries(subjects.map(({ name }, i) => [name, tallies[i]]))
}

/**
 * The first finding ends the run, since later audits would only find the same again.
 * @param {NamedSubject} subject
 * @param {RunSettings} settings
 */
async function strikeStores({ name, kills, ...subject }, { seed, newDirectory, say, ...settings }) {
  const kinds = Object.keys({ ...COUNTS, ...FINDINGS }).flatMap((kind) => [kind, ...thirdsOf(kind)])
  /** @type {Tally} */
  const tally = Object.fromEntries(kinds.map((kind) => [kind, 0]))
  while (tally.faults < kills && !hasFindings(tally)) {
    const directory = await newDirectory()
    const group = new Group(subject, { ...settings, directory })
    const store = new StruckStore(group, tally, chanceFor(seed, `${name}/${tally.faults}`))
    try {
      await store.run(settings.objects, Math.min(kills, tally.faults + FAULTS_PER_STORE))
    } catch (error) {
      if (!(error instanceof Finding)) throw error
      say(`${name} failed after ${tally.faults} faults. ${error.message}`)
      tally[error.kind]++
    } finally {
      await group.killAll()
    }
    add(tally, group.counts)
    await rm(directory, { recursive: true })
    say(`${name}: ${tally.faults} of ${kills} faults`)
  }
  return tally
}

/**
 * @param {Record<string, number>} tally
 * @param {Record<string, number>} counts
 */
function add(tally, counts) {
  for (const [kind, count] of Object.entries(counts)) tally[kind] += count
}

/** One store, and the rounds that it goes through. */
class StruckStore {
  #group
  #tally
  #chance
  #phases = { checkpoint: new Phase(), takeover: new Phase() }

  /**
   * @param {Group} group
   * @param {Tally} tally
   * @param {ReturnType<typeof chanceFor>} chance
   */
  constructor(group, tally, chance) {
    this.#group = group
    this.#tally = tally
    this.#chance = chance
  }

  /**
   * Makes the store, and strikes it until the tally has `faults`.
   * @param {number} objects
   * @param {number} faults
   */
  async run(objects, faults) {
    const [group, tally] = [this.#group, this.#tally]
    const first = group.start()
    await group.waitFor('the first open', this.#open(first))
    await group.waitFor('the accounts', first.ask('load'))
    /** @type {Aim[]} */
    let aims = []
    while (tally.faults < faults && !hasFindings({ ...tally, ...group.counts })) {
      if (aims.length === 0) aims = this.#chance.shuffled(AIMS)
      const isReady = (/** @type {Aim} */ { victim }) =>
        victim !== 'survivor' || this.#phases.takeover.isMeasured
      const [aim] = aims.splice(aims.findIndex(isReady), 1)
      if (aim.victim !== 'survivor' || faults - tally.faults >= 2) await this.#runRound(aim)
    }
    if (hasFindings(tally)) return

    // A process that has never seen the others shows what the files alone hold.
    await group.killAll()
    const last = group.start()
    await group.waitFor('the last open', this.#open(last))
    await this.#audit()
    const accounts = await group.waitFor('the accounts', last.ask('countAccounts'))
    tally.garbled += objects - (accounts?.count ?? 0)
  }

  /** @param {Aim} aim */
  async #runRound(aim) {
    const group = this.#group
    while (group.members.length < MEMBERS) group.start()
    await group.until('new processes', () => group.members.every(({ hasStarted }) => hasStarted))
    const working = group.members.map(async (member) => {
      if (!member.isOpen) await this.#open(member)
      await member.ask('work')
    })
    await this.#awaitCommits(group.members)
    await group.until('an owner', () => group.owner)
    await this.#sleepUpTo(LONGEST_LOAD_MS)

    if (aim.victim === 'survivor') await this.#strikeInTakeover(aim)
    else if (aim.hasCheckpoint) await this.#strikeInCheckpoint(aim)
    else if (aim.fault === 'kills' && aim.victim === 'owner') await this.#timeTakeover()
    else await this.#strikeByRole(aim)

    await this.#awaitCommits(group.members)
    for (const member of group.members) void member.ask('rest')
    await group.waitFor('the last commits', Promise.all(working))
    await group.awaitKilled()
    await this.#audit()
  }

  /** @param {Member} member */
  async #open(member) {
    await member.ask('open')
    member.isOpen = true
  }

  /**
   * Resolves once the victim has been killed, or runs again.
   * @param {Aim} aim
   */
  async #strikeByRole({ fault, victim }) {
    const { members } = this.#group
    const isOwner = victim === 'owner'
    const member = this.#chance.pick(members.filter((other) => other.isOwner === isOwner))
    this.#tally[`${fault}, ${isOwner ? 'owner' : 'other'}`]++
    await this.#strike(fault, member, !isOwner)
  }

  /**
   * An undisturbed checkpoint goes first, to show how long one takes at present.
   * @param {Aim} aim
   */
  async #strikeInCheckpoint(aim) {
    const phase = this.#phases.checkpoint
    /** @type {Member} */
    const asker = this.#chance.pick(this.#group.members)
    const trial = await this.#beginCheckpoint(asker)
    phase.noteLength((await trial.end()) - trial.beganAt)
    const { beganAt, end } = await this.#beginCheckpoint(asker)
    const strike = await phase.awaitMoment(aim.fault, beganAt, this.#share())
    await this.#strikeByRole(aim)
    if ((await end()) <= strike.at) return
    this.#tally[`${aim.fault}, checkpoint`]++
    this.#tally[`${aim.fault}, checkpoint, ${strike.third}`]++
  }

  /**
   * The end is `Infinity` if the asker is killed before it.
   * @param {Member} asker
   */
  async #beginCheckpoint(asker) {
    const askedAt = now()
    const answer = asker.ask('checkpoint')
    await this.#group.until('a checkpoint to begin', () => asker.checkpointBegan > askedAt)
    const end = async () => (await this.#group.waitFor('the checkpoint', answer))?.at ?? Infinity
    return { beganAt: asker.checkpointBegan, end }
  }

  /** A takeover that no second fault disturbs shows how long one takes. */
  async #timeTakeover() {
    const group = this.#group
    const killedAt = now()
    await this.#strikeByRole({ fault: 'kills', victim: 'owner' })
    await group.until('a new owner', () => group.owner)
    this.#phases.takeover.noteLength((group.owner?.ownerSince ?? NaN) - killedAt)
  }

  /**
   * Nobody knows yet which survivor will win the lock, so the victim is the winner half of the time.
   * @param {Aim} aim
   */
  async #strikeInTakeover({ fault }) {
    const group = this.#group
    const killedAt = now()
    await this.#strikeByRole({ fault: 'kills', victim: 'owner' })
    const survivors = group.members
    const strike = await this.#phases.takeover.awaitMoment(fault, killedAt, this.#share())
    /** @type {Member} */
    const member = this.#chance.pick(survivors)
    await this.#strike(fault, member, false)
    await group.awaitKilled()
    await group.until('a new owner', () => group.owner)
    const isHit = survivors.every(({ ownerSince }) => ownerSince > strike.at)
    const role = member.ownerSince < strike.at ? 'owner' : 'other'
    this.#tally[`${fault}, ${isHit ? 'takeover' : role}`]++
    if (isHit) this.#tally[`${fault}, takeover, ${strike.third}`]++
  }

  /**
   * A pause lasts until the others have shown that they can still read.
   * @param {Aim['fault']} fault
   * @param {Member} victim
   * @param {boolean} mustOthersCommit True if it also lasts until they have committed to keys of their own.
   */
  async #strike(fault, victim, mustOthersCommit) {
    const group = this.#group
    this.#tally.faults++
    if (fault === 'kills') return group.kill(victim)
    victim.signal('SIGSTOP')
    await this.#sleepUpTo(LONGEST_PAUSE_MS)
    const others = group.members.filter((member) => member !== victim)
    if (mustOthersCommit) await this.#awaitCommits(others, (client) => !isContending(client))
    await group.waitFor('reads beside a stopped process', this.#checkReads(others))
    // These are the first requests that the victim finds when it wakes.
    const reads = this.#checkReads([victim])
    victim.signal('SIGCONT')
    await group.waitFor('reads after a pause', reads)
  }

  /**
   * Has each reader read the last acknowledged commit of every client of the other processes.
   * @param {Member[]} readers
   */
  #checkReads(readers) {
    const group = this.#group
    const reads = readers.flatMap((reader) =>
      group.members
        .flatMap((writer) => (writer === reader ? [] : [...writer.lastCommits.values()]))
        .map((committed) => group.checkRead(reader, committed)),
    )
    return Promise.all(reads)
  }

  /**
   * Resolves once each of the chosen clients of these processes has made one more commit.
   * @param {Member[]} members
   * @param {(client: number) => boolean} isChosen
   */
  #awaitCommits(members, isChosen = () => true) {
    const since = now()
    return this.#group.until('every client to commit', () =>
      members.every(({ clients, lastCommits }) =>
        clients.every((client) => !isChosen(client) || (lastCommits.get(client)?.at ?? 0) > since),
      ),
    )
  }

  async #audit() {
    const group = this.#group
    await group.waitFor('the reads', this.#checkReads(group.members))
    for (const member of group.members) {
      const answer = await group.waitFor('the counters', member.ask('readCounters'))
      const faults = group.auditor.audit(answer?.counters ?? {})
      add(this.#tally, faults)
      if (hasFindings(faults)) return
    }
  }

  /** @param {number} longestMs */
  async #sleepUpTo(longestMs) {
    const delay = this.#share() * longestMs
    if (delay >= 1) await sleep(delay)
  }

  /** A number from 0 up to 1. */
  #share() {
    return this.#chance.below(1000) / 1000
  }
}
