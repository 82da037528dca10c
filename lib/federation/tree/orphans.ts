import { Deque } from '../../base/deque.js'
import type { PactError } from '../../errors.js'
import { abandoned, orphaned } from '../failures.js'
import type { Reply, Request } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction, TransactionTree } from './distributed-transaction.js'
import type { TransactionTrees } from './transaction-trees.js'

const TICKS_BETWEEN_CHECKS = 3
/** A home is asked about at most so many trees at once, however many it keeps open here. */
const MOST_QUESTIONS = 256

/** One family's stand-ins for the transactions of one home. Times are in ticks. */
interface Watch {
  readonly family: TransactionTree
  readonly since: number
  checkAt: number
}

interface Home {
  readonly name: string
  readonly watches: Map<TransactionTree, Watch>
  /** The watches that have no question on its way. They take turns. */
  readonly waiting: Deque<Watch>
  answeredAt: number
  /** When its waiting stand-ins were last aborted, which is needed only once in a tick. */
  abandonedAt: number
}

/**
 * Finds stand-ins whose transactions have ended, or whose homes have died, by asking those homes.
 * An abort is announced, so this is for when the announcement or the announcer is lost.
 */
export class Orphans {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #homes = new Map<string, Home>()

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
  }

  tick(): void {
    for (const family of this.#trees.takeThoseWithNewStandIns()) {
      for (const { home } of standInsOf(family)) this.#watch(family, home)
    }
    for (const home of this.#homes.values()) {
      while (home.watches.size - home.waiting.length < MOST_QUESTIONS && this.#checkNext(home));
      if (home.watches.size === 0) this.#homes.delete(home.name)
    }
  }

  /**
   * A provisional commit may yet count, and so may all of a family that has voted here. A victim's
   * work is left for its coordinator to end, which would otherwise find it lost and not try again.
   */
  status({ family, ids }: Request<'getStatus'>, asker: string): Reply<'getStatus'> {
    const how = this.#trees.endings.get(family)?.how
    if (how === 'voted' || how === 'victim') return { ended: [] }
    return { ended: ids.filter((id) => hasEnded(this.#trees.member(family, id), asker)) }
  }

  #watch(family: TransactionTree, name: string): void {
    let home = this.#homes.get(name)
    if (home === undefined) {
      home = { name, watches: new Map(), waiting: new Deque(), answeredAt: 0, abandonedAt: 0 }
      this.#homes.set(name, home)
    }
    if (home.watches.has(family)) return
    const { ticks } = this.#context.ticker
    const watch = { family, since: ticks, checkAt: ticks + 1 }
    home.watches.set(family, watch)
    home.waiting.push(watch)
  }

  /** Returns false if no check is due. */
  #checkNext(home: Home): boolean {
    const { waiting } = home
    while (waiting.length > 0 && waiting.at(0).checkAt <= this.#context.ticker.ticks) {
      const watch = waiting.at(0)
      waiting.remove(watch)
      const standIns = standInsFor(watch.family, home)
      if (standIns.length > 0) {
        this.#ask(home, watch, standIns)
        return true
      }
      home.watches.delete(watch.family)
    }
    return false
  }

  #ask(home: Home, watch: Watch, standIns: DistributedTransaction[]): void {
    const { family } = watch
    watch.checkAt = this.#context.ticker.ticks + TICKS_BETWEEN_CHECKS
    this.#context.requests.send(
      home.name,
      'getStatus',
      { family: family.id, ids: standIns.map(({ id }) => id) },
      ({ ended }) => {
        home.answeredAt = this.#context.ticker.ticks
        home.waiting.push(watch)
        for (const id of ended) {
          const member = family.members.get(id)
          if (member?.home === home.name) member.fail(orphaned())
        }
        // A home that has restarted leaves many orphans, whose locks should not wait for the ticks.
        if (ended.length > 0) this.#checkNext(home)
      },
      (error) => {
        for (const standIn of standIns) standIn.fail(abandoned(home.name, error))
        this.#abandonWaiting(home, error)
        home.waiting.push(watch)
      },
    )
  }

  /** A home that is silent about one family is silent about those that had to wait their turn. */
  #abandonWaiting(home: Home, error: PactError): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks - home.answeredAt <= ticksPerTimeout || home.abandonedAt === ticks) return
    home.abandonedAt = ticks
    const reason = abandoned(home.name, error)
    for (const { family, since } of home.waiting) {
      if (ticks - since < ticksPerTimeout) continue
      for (const standIn of standInsFor(family, home)) standIn.fail(reason)
    }
  }
}

/**
 * No parent inherits at a node where nothing counts, yet a failed child may have left locks there.
 */
function hasEnded(member: DistributedTransaction | undefined, asker: string): boolean {
  if (member === undefined || member.state === 'aborted') return true
  return member.state === 'committed' && member.visits.stampAt(asker) === undefined
}

function standInsFor(family: TransactionTree, { name }: Home): DistributedTransaction[] {
  return standInsOf(family).filter(({ home }) => home === name)
}

/** Those that are active, with parents before their children. */
function standInsOf(family: TransactionTree): DistributedTransaction[] {
  const root = family.members.get(family.id)
  const members = root?.state === 'active' ? [root] : []
  for (const { children } of members) for (const child of children) members.push(child)
  return members.filter(({ isAtHome }) => !isAtHome)
}
