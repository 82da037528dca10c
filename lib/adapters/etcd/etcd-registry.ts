import { quote } from '../../errors.js'
import type { Ballot, Recorded, Registry, RegistryUser } from '../../federation/commit/registry.js'
import { Cluster } from './cluster.js'
import { unreachable } from './errors.js'
import { FIRST_SERIAL, Layout, parseIncarnation, textOf, type Floor, type Range } from './layout.js'
import { Batcher, Proposal, type ProposalOutcome } from './proposals.js'
import {
  MAX_OPERATIONS,
  transaction,
  type Endpoint,
  type KeyValue,
  type Operation,
} from './transactions.js'

/** The number of keys that one request lists. */
const PAGE = 256

/**
 * Keeps one node's commit decisions in etcd, under the keys of `layout.ts`.
 *
 * A decision is written once, and only while its ballot is open. The floor, one key for each store,
 * says which ballots those are. A node takes the floor when it starts, which closes all ballots of
 * its earlier runs, and raises it as transactions finish. A closed ballot that has no decision has
 * aborted, so decisions below the floor can be removed once nobody needs them.
 *
 * A request that times out may still land, so every request here is harmless if it lands twice, or
 * at any later time.
 */
export class EtcdRegistry implements Registry {
  readonly #prefix: string
  readonly #incarnation: string
  readonly #own: Layout
  readonly #cluster: Cluster
  readonly #batcher: Batcher
  /** The highest floor that this incarnation is known to have had. */
  #floor: Floor | undefined
  #hasListed = false

  constructor(endpoints: readonly Endpoint[], prefix: string, user: RegistryUser) {
    this.#prefix = prefix
    this.#incarnation = user.incarnation
    const own = this.#layoutOf(user.incarnation)
    if (own === undefined) throw new TypeError(`${quote(user.incarnation)} is no incarnation`)
    this.#own = own
    this.#cluster = new Cluster(endpoints, user)
    this.#batcher = new Batcher(this.#cluster, user, `${own.floorKey}/never`)
  }

  async open(): Promise<Recorded[]> {
    await this.#takeFloor()
    const commits = await this.#listCommits()
    this.#hasListed = true
    return commits.filter(({ ballot }) => ballot.incarnation !== this.#incarnation)
  }

  async isCurrent(incarnation: string): Promise<boolean> {
    const layout = this.#layoutOf(incarnation)
    if (layout === undefined) return false
    return layout.owns(layout.floorIn(await this.#read({ kind: 'get', key: layout.floorKey })))
  }

  propose({ incarnation, serial }: Ballot, text?: string): Promise<ProposalOutcome> {
    const layout = this.#layoutOf(incarnation)
    const isSerial = Number.isSafeInteger(serial) && serial >= FIRST_SERIAL
    if (layout === undefined || !isSerial) return Promise.resolve('unknown')
    return this.#batcher.propose(new Proposal(layout, serial, text))
  }

  async sweep(floor: number, kept: readonly Ballot[]): Promise<void> {
    if (this.#floor === undefined || !this.#hasListed) {
      throw unreachable('Nothing can be removed from etcd before its commits have been read.')
    }
    const holes = kept.flatMap(({ incarnation, serial }): Range[] => {
      const layout = this.#layoutOf(incarnation)
      return layout ? [[layout.decisionKey(serial), layout.decisionKey(serial + 1)]] : []
    })
    if (floor > this.#floor.serial) await this.#raiseFloor({ ...this.#floor, serial: floor })
    await this.#remove(
      this.#own.closedBelow(floor).flatMap((range) => subtractRanges(range, holes)),
    )
  }

  close(): void {
    this.#cluster.close()
  }

  async #takeFloor(): Promise<void> {
    const own = this.#own
    const key = own.floorKey
    const get: Operation = { kind: 'get', key }
    let floor = own.floorIn(await this.#read(get))
    // An incarnation that has lost the floor never takes it back, because that would reopen closed
    // ballots.
    while (!own.owns(floor) && this.#floor === undefined) {
      const value = own.floorValue(FIRST_SERIAL, floor?.firstLife ?? own.incarnation.life)
      const unchanged = { kind: 'revision', key, revision: floor?.revision ?? '0' } as const
      const swap = transaction([unchanged], [{ kind: 'put', key, value }, get], [get])
      floor = own.floorIn((await this.#cluster.run(swap)).found)
    }
    this.#noteFloor(floor)
  }

  async #raiseFloor({ serial, firstLife }: Floor): Promise<void> {
    const own = this.#own
    const get: Operation = { kind: 'get', key: own.floorKey }
    const value = own.floorValue(serial, firstLife)
    const put: Operation = { kind: 'put', key: own.floorKey, value }
    const raise = transaction(own.floorIsBelow(serial), [put, get], [get])
    this.#noteFloor(own.floorIn((await this.#cluster.run(raise)).found))
  }

  #noteFloor(floor: Floor | undefined): void {
    if (floor === undefined || !this.#own.owns(floor)) throw this.#floorLost()
    if (floor.serial > (this.#floor?.serial ?? 0)) this.#floor = floor
  }

  #floorLost(): Error {
    return unreachable(
      `The key ${quote(this.#own.floorKey)} in etcd is no longer this node's: etcd was wiped or ` +
        'restored, or a copy of the store is running. Stop any copy, and restart the node.',
    )
  }

  /** The pages need no common revision, since closed ballots get no more decisions. */
  async #listCommits(): Promise<Recorded[]> {
    const commits: Recorded[] = []
    const [start, end] = this.#own.decisions
    for (let key = start; ;) {
      const page = await this.#read({ kind: 'get', key, end, limit: PAGE })
      for (const entry of page) {
        const text = textOf(entry)
        if (text !== undefined) commits.push({ ballot: this.#own.ballotOf(entry), text })
      }
      if (page.length < PAGE) return commits
      key = `${page[PAGE - 1].key}\0`
    }
  }

  /**
   * Removes keys only while this incarnation has the floor, because an older copy of the store
   * could be writing in these ranges.
   */
  async #remove(ranges: readonly Range[]): Promise<void> {
    const deletes = ranges.map(([key, end]): Operation => ({ kind: 'delete', key, end }))
    while (deletes.length > 0) {
      const removal = transaction(this.#own.floorIsBelow(), deletes.splice(0, MAX_OPERATIONS))
      if (!(await this.#cluster.run(removal)).succeeded) throw this.#floorLost()
    }
  }

  async #read(get: Operation): Promise<readonly KeyValue[]> {
    return (await this.#cluster.run(transaction([], [get]))).found
  }

  #layoutOf(text: string): Layout | undefined {
    const incarnation = parseIncarnation(text)
    return incarnation && new Layout(this.#prefix, incarnation)
  }
}

/** Returns what is left of a range without the holes, which must not overlap. */
function subtractRanges([start, end]: Range, holes: readonly Range[]): Range[] {
  const inside = holes.filter(([key]) => start <= key && key < end)
  const pieces: Range[] = []
  let from = start
  for (const [key, next] of inside.sort(([a], [b]) => (a < b ? -1 : 1))) {
    pieces.push([from, key])
    from = next
  }
  pieces.push([from, end])
  return pieces.filter(([key, next]) => key < next)
}
