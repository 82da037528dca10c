// @ts-check
// Knows, outside the child, every commit that a store's feeds have given, and so the state of the
// store at each position. Each new child resumes the feed from one of those positions.
//
// A client numbers its commits from 1, so a feed that skips or repeats one shows it at once. If it
// skips a client's last, the state that the feed adds up to differs from the store's.
import { isDeepStrictEqual } from 'node:util'
import { pagesAfter } from './ledger.js'

/** Retention cuts history to no less than about 170 KiB, so it never takes a commit `REACH` back. */
export const MAX_BYTES = 256 * 1024
/** How many commits back a feed may resume, or a restore may go. */
const REACH = 100

/** @typedef {{ position: string, client?: number, commit?: number }} FedCommit */
/** @typedef {{ position: string, pages: object, accounts: number, garbled: number }} Found */

/** A fault of history. Nothing more can be judged after one, so it ends the kills of its store. */
export class HistoryFault extends Error {
  /**
   * @param {'gaps' | 'repeats' | 'wrongFeeds' | 'wrongRestores'} kind Its name in the tally.
   * @param {string} message
   */
  constructor(kind, message) {
    super(message)
    this.kind = kind
  }
}

/** Judges the feeds and the restores of one store. Each method throws a `HistoryFault` at a fault. */
export class HistoryAuditor {
  #objects
  /** @type {FedCommit[]} The first is the position at which the accounts had been loaded. */
  #commits
  /** The index of the last commit that the current feed gave, or that it resumed after. */
  #cursor = 0
  /** @type {Map<number, number>} The last commit of each client in `#commits`. */
  #lastOf = new Map()
  /** @type {Found[]} Restored states, which wait until a feed has reached their positions. */
  #restored = []
  /** The position up to which the store has promised that history's own files are complete. */
  flushed

  /**
   * @param {number} objects
   * @param {string} position
   */
  constructor(objects, position) {
    this.#objects = objects
    this.#commits = [{ position }]
    this.flushed = position
  }

  /** The position of the last commit that any feed has given. */
  get newest() {
    return this.#commits[this.#commits.length - 1].position
  }

  /**
   * Picks a position that history must still keep, if it ends at `end`.
   * @param {number} share From 0, which gives the newest, up to 1.
   */
  pick(share, end = this.newest) {
    const last = Math.max(this.#indexAt(end), 0)
    return this.#commits[last - Math.floor(share * Math.min(REACH, last + 1))].position
  }

  /** @param {string} position A new feed begins after it. */
  resume(position) {
    this.#cursor = this.#indexAt(position)
  }

  /** @param {FedCommit} fed It has no client if its changes are not those of any one commit. */
  follow({ position, client, commit }) {
    if (client === undefined || commit === undefined)
      throw new HistoryFault('wrongFeeds', `no client made the commit at ${position}`)
    if (position <= this.#commits[this.#cursor].position)
      throw new HistoryFault('repeats', `the feed went back to ${position}`)

    const known = this.#commits.at(++this.#cursor)
    if (known !== undefined) {
      if (isDeepStrictEqual(known, { position, client, commit })) return
      const kind = position > known.position ? 'gaps' : 'wrongFeeds'
      throw new HistoryFault(kind, `the commit at ${known.position} did not come again`)
    }
    const expected = (this.#lastOf.get(client) ?? 0) + 1
    if (commit !== expected) {
      const message = `client ${client}'s commit ${commit} came in place of its ${expected}`
      throw new HistoryFault(commit > expected ? 'gaps' : 'repeats', message)
    }
    this.#lastOf.set(client, commit)
    this.#commits.push({ position, client, commit })
  }

  /**
   * @param {Found} found What a restored store holds.
   * @param {string} least The position that it must have reached.
   * @param {string} [most] The position that it must not have passed.
   */
  noteRestore(found, least, most = found.position) {
    if (found.position < least || found.position > most)
      throw new HistoryFault('wrongRestores', `a restore gave ${found.position}, and not ${least}`)
    this.#restored.push(found)
  }

  /** @param {Found} found What the store holds, once the feed has caught up with it. */
  audit(found) {
    if (found.position !== this.newest || !this.#isAsFed(found))
      throw new HistoryFault('wrongFeeds', `the feed does not add up to ${found.position}`)
    const wrong = this.#restored.splice(0).find((restored) => !this.#isAsFed(restored))
    if (wrong !== undefined)
      throw new HistoryFault('wrongRestores', `the state restored at ${wrong.position} is wrong`)
  }

  /** @param {Found} found */
  #isAsFed({ position, pages, accounts, garbled }) {
    const index = this.#indexAt(position)
    if (this.#commits[index]?.position !== position) return false
    const fed = pagesAfter(this.#commits.slice(1, index + 1))
    return accounts === this.#objects && garbled === 0 && isDeepStrictEqual(pages, fed)
  }

  /** @param {string} position */
  #indexAt(position) {
    return this.#commits.findLastIndex((commit) => commit.position <= position)
  }
}
