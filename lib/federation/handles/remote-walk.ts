import { contains, splitAfter, type Key, type KeyRange, type Walk } from '../../engine/index.js'
import { unpackValue } from '../messages/payloads.js'
import type { Page } from '../messages/protocol.js'
import type { Channel } from '../tree/channel.js'

const LONGEST_PAGE = 1024

/**
 * A walk through a range of another node's store, page by page. No page is longer than all before
 * it, so a walk that is left early has locked at most twice the entries that it gave.
 */
export class RemoteWalk implements Walk<Buffer> {
  readonly #channel: Channel
  readonly #reverse: boolean
  #rest: KeyRange
  #page: Page | undefined
  #place = 0
  /** Entries given since the transaction last wrote into a page. */
  #streak = 0
  #isStale = false

  constructor(channel: Channel, range: KeyRange, reverse: boolean) {
    this.#channel = channel
    this.#rest = range
    this.#reverse = reverse
  }

  async next(wanted: number): Promise<readonly [Key, Buffer] | undefined> {
    let page = this.#page
    if (
      page === undefined ||
      this.#isStale ||
      (this.#place === page.entries.length && !page.isLast)
    ) {
      page = this.#page = await this.#fetch(wanted)
    }
    const entry = page.entries.at(this.#place++)
    if (entry === undefined) return undefined
    this.#streak++
    this.#rest = splitAfter(this.#rest, entry[0], this.#reverse).rest
    return entry
  }

  decode(value: Buffer): unknown {
    return unpackValue(value)
  }

  close(): void {
    this.#channel.watchers.delete(this.#noteWrite)
  }

  #fetch(wanted: number): Promise<Page> {
    if (this.#isStale) this.#streak = 0
    this.#isStale = false
    this.#place = 0
    const limit = Math.min(wanted, Math.max(this.#streak, 1), LONGEST_PAGE)
    const [reverse, scan] = [this.#reverse, this.#page?.scan]
    // A page of one entry is given at once, so no write can come between.
    if (limit > 1) this.#channel.watchers.add(this.#noteWrite)
    else this.#channel.watchers.delete(this.#noteWrite)
    return this.#channel.perform(
      { kind: 'scan', ...this.#rest, reverse, limit, scan },
      ({ page }) => {
        if (page === undefined) throw new TypeError('A scan was answered without a page')
        return page
      },
    )
  }

  readonly #noteWrite = (key: Key | undefined): void => {
    this.#isStale ||= key === undefined || contains(this.#rest, key)
  }
}
