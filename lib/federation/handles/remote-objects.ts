import { AsyncResource } from 'node:async_hooks'
import { Deferred, handled, ignore } from '../../base/promises.js'
import {
  contains,
  splitAfter,
  valueOfKey,
  type BulkAccess,
  type Entries,
  type Key,
  type KeyRange,
  type ObjectAccess,
  type RangeCursor,
} from '../../engine/index.js'
import { packValue, unpackValue } from '../messages/payloads.js'
import type { Done, Page } from '../messages/protocol.js'
import type { Channel } from '../tree/channel.js'
import type { HomeTransaction } from '../tree/home-transaction.js'

const MAX_PAGE_ENTRIES = 1024

/**
 * A transaction's operations on another node's store, which lie behind `tx.at(node)`. The engine's
 * handle checks the arguments and has the rule of `update`, as it does for this node's own store.
 * This class packs values and sends operations. `ObjectAccess` and `BulkAccess` describe each
 * method. The protocol has no operation on many keys, so those are made of single ones and of scans.
 */
export class RemoteObjects implements ObjectAccess<Buffer>, BulkAccess<Buffer> {
  readonly decode = unpackValue
  readonly sizeOf = (packed: Buffer): number => packed.length
  readonly #tx: HomeTransaction
  readonly #node: string

  constructor(tx: HomeTransaction, node: string) {
    this.#tx = tx
    this.#node = node
  }

  encode(key: Key, value: unknown): Buffer {
    return packValue(value, () => valueOfKey(key))
  }

  read<T>(key: Key, forUpdate: boolean, use: (packed: Buffer | undefined) => T): Promise<T> {
    return this.#channel('read').perform({ kind: 'get', key, forUpdate }, ({ value }) => use(value))
  }

  has(key: Key): Promise<boolean> {
    return this.#channel('read').perform({ kind: 'has', key }, ({ value }) => value !== undefined)
  }

  write(key: Key, value: Buffer): Promise<void> {
    return this.#channel('write').write({ kind: 'put', key, value })
  }

  delete(key: Key): Promise<void> {
    return this.#channel('write').write({ kind: 'delete', key })
  }

  scan(range: KeyRange, reverse: boolean): RangeCursor<Buffer> {
    this.#tx.local.checkUsable('read')
    return new RemoteCursor(this.#channel('read'), range, reverse)
  }

  readForUpdate<T>(key: Key, use: (packed: Buffer | undefined) => T): Promise<T> {
    // `use` runs the user's `change`, and the reply may arrive in another caller's async context.
    const caller = new AsyncResource('pactdb update')
    return this.#channel('write').perform(
      { kind: 'get', key, forUpdate: true },
      ({ value }) => caller.runInAsyncScope(use, undefined, value),
      true,
    )
  }

  /** The channel itself sends what `use` writes ahead of the operations that are waiting. */
  writeBack(key: Key, value: Buffer): Promise<void> {
    return this.write(key, value)
  }

  /** Only the value can be seen from here, so a write of the same bytes does not count. */
  watch(_key: Key, before: Buffer | undefined): (current: Buffer | undefined) => boolean {
    return (current) => (current === undefined ? before !== undefined : !before?.equals(current))
  }

  get bulk(): BulkAccess<Buffer> {
    return this
  }

  count(range: KeyRange): Promise<number> {
    return this.#forEachKey(this.#channel('read'), range, ignore)
  }

  scanKeys(range: KeyRange, reverse: boolean): RangeCursor<unknown> {
    return this.scan(range, reverse)
  }

  readAll<T>(
    keys: readonly Key[],
    forUpdate: boolean,
    use: (packed: Buffer | undefined) => T,
  ): Promise<T[]> {
    return handled(Promise.all(keys.map((key) => this.read(key, forUpdate, use))))
  }

  writeAll({ keys, values }: Entries<Buffer>): Promise<void> {
    return handled(Promise.all(keys.map((key, i) => this.write(key, values[i]))).then(ignore))
  }

  deleteRange(range: KeyRange): Promise<number> {
    const channel = this.#channel('write')
    const deleted = this.#forEachKey(channel, range, (key) =>
      channel.write({ kind: 'delete', key }),
    )
    deleted.catch((error: unknown) => this.#tx.local.fail(error))
    return deleted
  }

  /**
   * Calls `act` for each key of a range, and resolves with their number once all that is done. Each
   * page is an exclusive operation, so what `act` sends, and the request for the next page, go ahead
   * of the transaction's later operations.
   */
  #forEachKey(channel: Channel, range: KeyRange, act: (key: Key) => unknown): Promise<number> {
    const outcome = new Deferred<number>()
    let count = 0
    const fetch = (rest: KeyRange, scan: number | undefined): void => {
      const use = (result: Done): void => {
        const page = pageOf(result)
        const acted = handled(Promise.all(page.entries.map(([key]) => act(key))))
        const last = page.entries.at(-1)
        count += page.entries.length
        if (page.isLast || last === undefined) outcome.resolve(acted.then(() => count))
        else fetch(splitAfter(rest, last[0], false).rest, page.scan)
      }
      const request = {
        kind: 'scan',
        ...rest,
        reverse: false,
        limit: MAX_PAGE_ENTRIES,
        scan,
      } as const
      channel.perform(request, use, true).catch(outcome.reject)
    }
    fetch(range, undefined)
    return handled(outcome.promise)
  }

  #channel(purpose: 'read' | 'write'): Channel {
    return this.#tx.channelTo(this.#node, purpose)
  }
}

/**
 * A pass through a range of another node's store, page by page. No page is longer than all earlier
 * pages together, so a pass that stops early has locked at most twice the entries that it gave. If
 * the transaction writes into the rest of the range, the current page is dropped and read again.
 */
class RemoteCursor implements RangeCursor<Buffer> {
  readonly #channel: Channel
  readonly #reverse: boolean
  /** The part of the range after the last entry given. */
  #rest: KeyRange
  #page: Page | undefined
  /** The position in the page of the next entry to give. */
  #index = 0
  /** How many entries have been given since a page was last dropped. The next page is that long. */
  #given = 0
  /** True if the transaction may have written into `#rest` since the page was asked for. */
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
      (this.#index === page.entries.length && !page.isLast)
    ) {
      page = this.#page = await this.#fetch(wanted)
    }
    const entry = page.entries.at(this.#index++)
    if (entry === undefined) return undefined
    this.#given++
    this.#rest = splitAfter(this.#rest, entry[0], this.#reverse).rest
    return entry
  }

  close(): void {
    this.#channel.writeListeners.delete(this.#noteWrite)
  }

  #fetch(wanted: number): Promise<Page> {
    if (this.#isStale) this.#given = 0
    this.#isStale = false
    this.#index = 0
    const limit = Math.min(wanted, Math.max(this.#given, 1), MAX_PAGE_ENTRIES)
    const [reverse, scan] = [this.#reverse, this.#page?.scan]
    // A page of one entry is given as soon as it arrives, so no write can make it stale.
    if (limit > 1) this.#channel.writeListeners.add(this.#noteWrite)
    else this.#channel.writeListeners.delete(this.#noteWrite)
    return this.#channel.perform({ kind: 'scan', ...this.#rest, reverse, limit, scan }, pageOf)
  }

  readonly #noteWrite = (key: Key | undefined): void => {
    this.#isStale ||= key === undefined || contains(this.#rest, key)
  }
}

function pageOf({ page }: Done): Page {
  if (page === undefined) throw new TypeError('A scan was answered without a page')
  return page
}
