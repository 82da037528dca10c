// What the processes of a story were told, and the checks of that against the store's last state.
//
// Transactions append unique items to *lists*. Lone puts write rising numbers to *counters*, each of
// which has one writer. The outcome of either is 'committed', 'refused', or 'unknown' if its process
// died first or was told PACT_OUTCOME_UNKNOWN.
//
// Under 'relaxed', a failed sync or a power loss may undo commits. Whatever began before a later owner
// had acknowledged a write is then *at risk*. It may be lost, but only whole, only with all that read
// it, and not if a watcher has reported it in a process that was open at the failure.
import { findAnomaly } from '../../support/history.js'

export const isList = (key) => key.startsWith('list')

/** A list grows, and a counter rises. */
const progressOf = (value) => value?.length ?? value ?? 0

export class Ledger {
  transactions = []
  puts = []
  #hasOtherCommits
  #time = 0
  /** For each key, the progress that has been acknowledged. */
  #acknowledged = new Map()
  /** Each value that a plain read or a watcher has shown. */
  #shown = []
  /** The number of each position that a watcher has reported, to its changes. */
  #commits = new Map()
  /** What began before this time is at risk. */
  #safeFrom = 0
  /** When the lock was first taken after the latest loss. */
  #takenOverAt = 0
  /** The processes whose watchers may report a commit that is at risk. */
  #unaware = new Set()

  /** With `hasOtherCommits`, the store also has commits that touch no list and no counter. */
  constructor(hasOtherCommits) {
    this.#hasOtherCommits = hasOtherCommits
  }

  /** Says that the commits which are not synced may be lost. */
  noteLoss() {
    this.#safeFrom = this.#takenOverAt = Infinity
    this.#acknowledged.clear()
    for (const changes of this.#commits.values())
      for (const { key, value } of changes) this.#acknowledge(key, progressOf(value))
  }

  /** A process that opens the files after a failed sync does not hear of it, and trusts its own. */
  noteOpened(reader) {
    if (this.#safeFrom === Infinity) this.#unaware.add(reader)
  }

  noteTakeover() {
    this.#takenOverAt = Math.min(this.#takenOverAt, ++this.#time)
  }

  /** The caller sets the `operations` of each attempt once it has made them all. */
  beginTransaction(id) {
    const record = { id, outcome: 'unknown', start: ++this.#time, end: Infinity, operations: [] }
    this.transactions.push(record)
    return record
  }

  endTransaction(record, outcome) {
    record.outcome = outcome
    if (outcome !== 'committed') return
    record.end = ++this.#time
    for (const { append, length } of record.operations)
      if (append !== undefined) this.#noteWrite(record, append, length)
  }

  beginPut(key, value) {
    const record = { key, value, outcome: 'unknown', start: ++this.#time }
    this.puts.push(record)
    return record
  }

  endPut(record, outcome) {
    record.outcome = outcome
    if (outcome === 'committed') this.#noteWrite(record, record.key, record.value)
  }

  /** Takes all that a process has just read outside any transaction. */
  noteRead(reader, values) {
    for (const [key, least] of this.#acknowledged) {
      if (progressOf(values.get(key)) < least)
        throw new Error(`stale read: ${reader} saw ${values.get(key)} in ${key}, after ${least}`)
    }
    const start = ++this.#time
    for (const [key, value] of values) this.#shown.push({ reader, key, value, start })
  }

  /** Takes a commit from a watcher, whose last one had the number `previous`. */
  noteCommit(reader, previous, number, changes) {
    if (this.#hasOtherCommits ? number <= previous : number !== previous + 1)
      throw new Error(`gap or repeat: ${reader} was told of commit ${number} after ${previous}`)
    if (this.#safeFrom === Infinity && this.#unaware.has(reader)) return
    const [ours, theirs] = [changes, this.#commits.get(number) ?? changes].map((one) =>
      JSON.stringify(one),
    )
    if (ours !== theirs) throw new Error(`commit ${number} is ${ours} for ${reader}, and ${theirs}`)
    this.#commits.set(number, changes)
    for (const change of changes) this.#shown.push({ reader, ...change, start: Infinity })
  }

  /** Takes the store's last objects, and the number of its position. Returns how many transactions are lost. */
  check(final, position) {
    const lists = Object.fromEntries([...final].filter(([key]) => isList(key)))
    const hasLanded = ({ append, item }) => lists[append]?.includes(item)
    const history = this.transactions.map((record) => {
      const outcome = this.#outcomeOf(record)
      const committed =
        outcome === 'unknown' ? record.operations.some(hasLanded) : outcome === 'committed'
      return { ...record, committed }
    })
    const anomaly = findAnomaly(history, lists)
    if (anomaly !== undefined) throw new Error(anomaly)
    this.#checkShown(final)
    this.#checkOrder()
    this.#checkNoneCameBack(history)

    const writers = history.filter((tx) => tx.committed && tx.operations.some(hasLanded)).length
    const putsThatAre = (outcome) =>
      this.puts.filter((put) => this.#outcomeOf(put) === outcome).length
    const least = writers + putsThatAre('committed')
    const most = this.#hasOtherCommits ? Infinity : least + putsThatAre('unknown')
    if (position < least || position > most)
      throw new Error(`miscount: the store has ${position} commits, and ${least} are known`)
    const hasWritten = (tx) => tx.outcome === 'committed' && tx.operations.some((it) => it.append)
    return history.filter((tx) => hasWritten(tx) && !tx.committed).length
  }

  #outcomeOf({ outcome, start }) {
    return outcome === 'committed' && start < this.#safeFrom ? 'unknown' : outcome
  }

  #noteWrite({ start }, key, progress) {
    if (start < this.#takenOverAt) return
    this.#safeFrom = Math.min(this.#safeFrom, ++this.#time)
    this.#acknowledge(key, progress)
  }

  #acknowledge(key, progress) {
    this.#acknowledged.set(key, Math.max(this.#acknowledged.get(key) ?? 0, progress))
  }

  #checkShown(final) {
    for (const { reader, key, value, start } of this.#shown) {
      if (start < this.#safeFrom) continue
      const last = final.get(key)
      const isKept = isList(key)
        ? value.every((item, i) => item === last?.[i])
        : value <= last &&
          this.puts.some(
            (put) => put.key === key && put.value === value && put.outcome !== 'refused',
          )
      if (!isKept) throw new Error(`dirty read: ${reader} saw ${value} in ${key}, now ${last}`)
    }
  }

  /** A lost item comes back if a transaction that had read it writes its list without a retry. */
  #checkNoneCameBack(history) {
    const kept = history.filter(({ committed, start }) => committed && start < this.#safeFrom)
    for (const { end, operations } of kept) {
      const after = Math.max(end, this.#safeFrom)
      const reads = this.#shown.filter(({ start }) => start > after && start < Infinity)
      for (const { append, item } of operations) {
        const read = reads.find(({ key, value }) => key === append && !value.includes(item))
        if (read) throw new Error(`revived write: ${read.reader} saw no ${item} in ${append}`)
      }
    }
  }

  #checkOrder() {
    const latest = new Map()
    for (const [number, changes] of [...this.#commits].sort(([a], [b]) => a - b)) {
      for (const { key, value } of changes) {
        if (progressOf(value) <= progressOf(latest.get(key)))
          throw new Error(`repeated or reordered write: commit ${number} has ${value} in ${key}`)
        latest.set(key, value)
      }
    }
  }
}
