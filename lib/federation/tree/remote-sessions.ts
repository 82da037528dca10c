import type { SurvivingChildren, VisitList } from '../messages/protocol.js'

/** What a subtransaction leaves to its parent: all of its work, only its read locks, or nothing. */
export type Inheritance = 'all' | 'reads' | 'none'

/** An empty list of surviving children. */
export const NO_SURVIVORS: SurvivingChildren = { survivors: [], readers: [] }

/** What a transaction and its ended descendants have left at one other node. */
interface RemoteSession extends SurvivingChildren {
  /**
   * The id of the node's record of the tree, which changes if the node loses that record. Without
   * an id, nothing at the node counts: it is told of the end, but has no vote.
   */
  id: string | undefined
  /** True if anything that counts has read there. */
  hasRead: boolean
  /** The descendants that committed, all of whose work the node must still have. */
  readonly survivors: string[]
  /** The descendants that failed after reading, whose read locks the node must still hold. */
  readonly readers: string[]
}

/**
 * The other nodes that a transaction has used, and what it relies on at each. At the top level these
 * are the nodes that vote. In messages the same facts are a `VisitList`.
 */
export class RemoteSessions {
  readonly #byNode = new Map<string, RemoteSession>()

  /** The number of nodes that have been sent anything. */
  get size(): number {
    return this.#byNode.size
  }

  /** True if any node holds work that counts. */
  get hasAnyId(): boolean {
    for (const { id } of this.#byNode.values()) if (id !== undefined) return true
    return false
  }

  /** The node's session id, if it holds work that counts. */
  idAt(node: string): string | undefined {
    return this.#byNode.get(node)?.id
  }

  [Symbol.iterator](): Iterator<[string, RemoteSession]> {
    return this.#byNode.entries()
  }

  /** Records that the node is being used, so that it hears of the end even if it never replies. */
  open(node: string): RemoteSession {
    return this.#byNode.get(node) ?? this.writeOff(node)
  }

  /** Records that nothing at the node counts any more. */
  writeOff(node: string): RemoteSession {
    const session = { id: undefined, hasRead: false, survivors: [], readers: [] }
    this.#byNode.set(node, session)
    return session
  }

  /** Adds work at a node. Returns false if the node had another id before, and so has lost work. */
  add([node, id, hasRead, { survivors, readers }]: VisitList[number]): boolean {
    const session = this.open(node)
    if (id === undefined) return true
    if ((session.id ??= id) !== id) return false
    session.hasRead ||= hasRead
    for (const survivor of survivors) session.survivors.push(survivor)
    for (const reader of readers) session.readers.push(reader)
    return true
  }

  /** The sessions in the form that messages have. */
  list(): VisitList {
    return [...this.#byNode].map(([node, { id, hasRead, survivors, readers }]) => [
      node,
      id,
      hasRead,
      { survivors, readers },
    ])
  }

  /**
   * The sessions that an ending subtransaction leaves to its parent. A child's error can tell the
   * parent what the child read, so those locks must be held until the vote.
   */
  forParent(childId: string, inheritance: Inheritance): VisitList {
    return this.list().map(([node, id, hasRead, { survivors, readers }]) => {
      if (inheritance === 'all')
        return [node, id, hasRead, { survivors: [...survivors, childId], readers }]
      if (inheritance === 'none' || !hasRead) return [node, undefined, false, NO_SURVIVORS]
      return [node, id, true, { survivors: [], readers: [...readers, ...survivors, childId] }]
    })
  }
}
