import type { KeyLock, Locker, LockRequest } from './lock-graph.js'
import type { LockTable } from './lock-table.js'
import type { WaitingRequests } from './wait-queues.js'

// Deadlock detection within one store. The waits-for graph is never stored: its edges are worked
// out from the lock table when they are needed. An edge leads from a waiting request to the
// transaction that must end first, and on from there to every request that waits within that
// transaction. The youngest transaction of a cycle is its victim, so the oldest always gets
// through.

/** An edge of the waits-for graph (Moss, 6.2.3). */
export interface LockEdge {
  /**
   * The request that `holder` blocks. This is the waiter's own, or one that is ahead of it in the
   * queue.
   */
  readonly blocked: LockRequest
  readonly holder: Locker
  /** The transaction that must end first: the holder or an ancestor. */
  readonly awaited: Locker
}

/** One request on the path of a depth-first search, with the edge by which the search left it. */
interface SearchFrame {
  readonly request: LockRequest
  readonly edges: Iterator<[LockEdge, LockRequest], void>
  taken?: LockEdge
}

/** One search of the waits-for graph, which remembers where it has found no cycle. */
export class DeadlockSearch {
  readonly #table: LockTable
  /** If false, the search finds only deadlocks among the subtransactions of one tree. */
  readonly #crossesTrees: boolean
  /** The requests from which no cycle can be reached. */
  readonly #cleared = new Set<LockRequest>()

  constructor(table: LockTable, crossesTrees: boolean) {
    this.#table = table
    this.#crossesTrees = crossesTrees
  }

  /**
   * Looks for a cycle that can be reached from `start`, and returns its edge to the youngest
   * transaction. The search keeps its own stack, because a path can be very long.
   */
  findEdgeToBreak(start: LockRequest): LockEdge | undefined {
    const path: SearchFrame[] = []
    const placeInPath = new Map<LockRequest, number>()
    const enter = (request: LockRequest): void => {
      placeInPath.set(request, path.length)
      path.push({ request, edges: this.#edgesFrom(request) })
    }

    if (!this.#cleared.has(start)) enter(start)
    for (let step = path.at(-1); step !== undefined; step = path.at(-1)) {
      const next = step.edges.next()
      if (next.done) {
        this.#cleared.add(step.request)
        path.pop()
        continue
      }
      const [edge, request] = next.value
      if (this.#cleared.has(request)) continue
      step.taken = edge
      const place = placeInPath.get(request)
      if (place === undefined) enter(request)
      else return youngestOf(path.slice(place).flatMap(({ taken }) => taken ?? []))
    }
    return undefined
  }

  /** An awaited transaction cannot end while any request within it waits. */
  *#edgesFrom(request: LockRequest): Generator<[LockEdge, LockRequest], void> {
    const { root } = request.locker
    const crossesTrees = this.#crossesTrees && root.takesOrdinaryLocks
    const isAlone = request.locker === root && root.requestsWithin?.size === 1
    for (const edge of waitEdgesOf(this.#table, request)) {
      if (!crossesTrees && edge.awaited.root !== root) {
        // No other request of this tree is waiting, so the other holders cannot lead to a cycle
        // within it either.
        if (isAlone && edge.blocked === request) return
        continue
      }
      for (const next of edge.awaited.requestsWithin ?? []) yield [edge, next]
    }
  }
}

function youngestOf(cycle: LockEdge[]): LockEdge {
  return cycle.reduce((youngest, edge) =>
    youngest.awaited.isOlderThan(edge.awaited) ? edge : youngest,
  )
}

/** The smallest part of the awaited transaction whose abort frees the contested lock. */
export function victimOf(table: LockTable, { blocked, holder }: LockEdge): Locker {
  if (holder.parent === undefined) return holder
  let victim = holder
  for (const other of table.blockers(blocked)) if (other.encloses(victim)) victim = other
  return victim
}

/**
 * The edges that start at a request. If no holder blocks it, then it stands behind an older
 * request, and waits for whatever that one waits for.
 */
export function* waitEdgesOf(table: LockTable, request: LockRequest): Generator<LockEdge, void> {
  let isBlocked = false
  for (
    let blocked: LockRequest | undefined = request;
    blocked;
    blocked = table.requestAhead(blocked)
  ) {
    for (const holder of table.blockers(blocked)) {
      isBlocked = true
      yield { blocked, holder, awaited: holder.awaitedBy(blocked.locker) }
    }
    if (isBlocked) return
  }
}

/**
 * The waiting requests of the trees that hold up `waiting`. Only these requests can be part of a
 * deadlock, or pass others in a key's queue. So the cost of a review does not grow with the length
 * of a queue.
 */
export function requestsOfAwaited(table: LockTable, waiting: WaitingRequests): Set<LockRequest> {
  const trees = new Set<Locker>()
  const note = (holders: Iterable<Locker>): void => {
    for (const { root } of holders) if (root.requestsWithin?.size) trees.add(root)
  }
  for (const { key, readers, writers } of waiting.locks) {
    note(readers)
    note(writers)
    if (table.hasRanges) note(table.scannersOf(key))
  }
  for (const scan of waiting.scans) note(table.blockers(scan))
  return new Set([...trees].flatMap((root) => [...(root.requestsWithin ?? [])]))
}

/**
 * A few of the waiting requests, which between them have an edge to every transaction for which an
 * older one waits.
 */
export function leadingRequests(table: LockTable, waiting: WaitingRequests): LockRequest[] {
  const leading = [...waiting.locks].flatMap(leadingInQueue)
  // A holder's own tree waits for a sibling, while other trees wait for all of it, so it has edges
  // of its own.
  return [...leading, ...requestsOfAwaited(table, waiting), ...waiting.scans]
}

/** The requests of the oldest tree that wants to read, and of the oldest that wants to write. */
function leadingInQueue({ queue, queuedReads }: KeyLock): LockRequest[] {
  const leading: LockRequest[] = []
  let reader: Locker | undefined
  let writer: Locker | undefined
  for (const request of queue) {
    const { root } = request.locker
    if (request.access === 'read') reader ??= root
    else writer ??= root
    if (root === reader || root === writer) leading.push(request)
    // The requests of one tree stand together, so neither tree has another further back.
    else if ((reader || queuedReads === 0) && (writer || queuedReads === queue.length)) break
  }
  return leading
}
