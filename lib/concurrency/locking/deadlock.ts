import type { LockTable } from './lock-table.js'
import type { KeyLock, Locker, Request } from './lock-graph.js'
import type { Waiting } from './wait-queues.js'

/** An edge of the waits-for graph (Moss, 6.2.3). */
export interface Edge {
  /** The request that `holder` blocks: the waiter's own, or a senior one that it stands behind. */
  readonly blocked: Request
  readonly holder: Locker
  /** The transaction that must end first: the holder or an ancestor. */
  readonly awaited: Locker
}

interface Step {
  readonly request: Request
  readonly edges: Iterator<[Edge, Request], void>
  taken?: Edge
}

/** One search of the waits-for graph, which remembers where it has found no cycle. */
export class DeadlockSearch {
  readonly #table: LockTable
  readonly #crossesFamilies: boolean
  readonly #cleared = new Set<Request>()

  constructor(table: LockTable, crossesFamilies: boolean) {
    this.#table = table
    this.#crossesFamilies = crossesFamilies
  }

  /** The edge to the youngest in a cycle that `start` leads to. Depth first, without recursion. */
  findEdgeToBreak(start: Request): Edge | undefined {
    const path: Step[] = []
    const placeInPath = new Map<Request, number>()
    const enter = (request: Request): void => {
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
  *#edgesFrom(request: Request): Generator<[Edge, Request], void> {
    const { root } = request.locker
    const crossesFamilies = this.#crossesFamilies && root.takesLocks
    const isAlone = request.locker === root && root.requestsWithin?.size === 1
    for (const edge of obstacles(this.#table, request)) {
      if (!crossesFamilies && edge.awaited.root !== root) {
        // No relative of its is waiting, so the other holders, however many, lead nowhere either.
        if (isAlone && edge.blocked === request) return
        continue
      }
      for (const next of edge.awaited.requestsWithin ?? []) yield [edge, next]
    }
  }
}

function youngestOf(cycle: Edge[]): Edge {
  return cycle.reduce((youngest, edge) =>
    youngest.awaited.isOlderThan(edge.awaited) ? edge : youngest,
  )
}

/** The awaited transaction gives way, but only as much of it as holds the contested lock. */
export function victimOf(table: LockTable, { blocked, holder }: Edge): Locker {
  if (holder.parent === undefined) return holder
  let victim = holder
  for (const other of table.blockers(blocked)) if (other.encloses(victim)) victim = other
  return victim
}

/** A request that no holder blocks stands behind a senior one, and waits for what that does. */
export function* obstacles(table: LockTable, request: Request): Generator<Edge, void> {
  let isBlocked = false
  for (let blocked: Request | undefined = request; blocked; blocked = table.senior(blocked)) {
    for (const holder of table.blockers(blocked)) {
      isBlocked = true
      yield { blocked, holder, awaited: holder.awaitedBy(blocked.locker) }
    }
    if (isBlocked) return
  }
}

/**
 * The requests of the families that `waiting` waits for. Only these can be part of a deadlock, or
 * pass others in a key's queue, so a long queue costs a review nothing.
 */
export function requestsOfAwaited(table: LockTable, waiting: Waiting): Set<Request> {
  const families = new Set<Locker>()
  const note = (holders: Iterable<Locker>): void => {
    for (const { root } of holders) if (root.requestsWithin?.size) families.add(root)
  }
  for (const { key, readers, writers } of waiting.locks) {
    note(readers)
    note(writers)
    if (table.hasRanges) note(table.scannersOf(key))
  }
  for (const scan of waiting.scans) note(table.blockers(scan))
  return new Set([...families].flatMap((root) => [...(root.requestsWithin ?? [])]))
}

/** Among them is one at least that waits for each transaction for which an older one waits. */
export function foremostRequests(table: LockTable, waiting: Waiting): Request[] {
  const foremost = [...waiting.locks].flatMap(foremostInQueue)
  // A holder's own family waits for a sibling, where the others wait for the whole of it.
  return [...foremost, ...requestsOfAwaited(table, waiting), ...waiting.scans]
}

/** The requests of the first family that reads and of the first that writes. */
function foremostInQueue({ queue, queuedReads }: KeyLock): Request[] {
  const foremost: Request[] = []
  let reader: Locker | undefined
  let writer: Locker | undefined
  for (const request of queue) {
    const { root } = request.locker
    if (request.access === 'read') reader ??= root
    else writer ??= root
    if (root === reader || root === writer) foremost.push(request)
    // A family's requests stand together, so none of these two comes later.
    else if ((reader || queuedReads === 0) && (writer || queuedReads === queue.length)) break
  }
  return foremost
}
