import type { SurvivingChildren, VisitList } from '../messages/protocol.js'

/** What a transaction and its ended descendants have left at one other node. */
interface Visit extends SurvivingChildren {
  /**
   * Names the node's record of the family, and so changes if the node loses that. Without a stamp
   * nothing there counts: the node is told of the end, but has no vote.
   */
  stamp: string | undefined
  hasRead: boolean
  readonly survivors: string[]
  readonly readers: string[]
}

/** Where a transaction has been. */
export class Visits {
  readonly #byNode = new Map<string, Visit>()

  get size(): number {
    return this.#byNode.size
  }

  /** Whether any node holds work that counts. */
  get hasStamps(): boolean {
    for (const { stamp } of this.#byNode.values()) if (stamp !== undefined) return true
    return false
  }

  stampAt(node: string): string | undefined {
    return this.#byNode.get(node)?.stamp
  }

  [Symbol.iterator](): Iterator<[string, Visit]> {
    return this.#byNode.entries()
  }

  at(node: string): Visit {
    return this.#byNode.get(node) ?? this.writeOff(node)
  }

  /** Nothing at the node counts any more. */
  writeOff(node: string): Visit {
    const visit = { stamp: undefined, hasRead: false, survivors: [], readers: [] }
    this.#byNode.set(node, visit)
    return visit
  }

  /** Returns false if the node has had another stamp, and so has lost some of the work. */
  add([node, stamp, hasRead, { survivors, readers }]: VisitList[number]): boolean {
    const visit = this.at(node)
    if (stamp === undefined) return true
    if ((visit.stamp ??= stamp) !== stamp) return false
    visit.hasRead ||= hasRead
    for (const id of survivors) visit.survivors.push(id)
    for (const id of readers) visit.readers.push(id)
    return true
  }

  list(): VisitList {
    return [...this.#byNode].map(([node, { stamp, hasRead, survivors, readers }]) => [
      node,
      stamp,
      hasRead,
      { survivors, readers },
    ])
  }

  /**
   * What the subtransaction `id` leaves to its parent. Its failure can tell the parent what it
   * read, so those locks must be held until the vote.
   */
  forParent(id: string, claims: 'all' | 'reads' | 'none'): VisitList {
    return this.list().map(([node, stamp, hasRead, { survivors, readers }]) => {
      if (claims === 'all')
        return [node, stamp, hasRead, { survivors: [...survivors, id], readers }]
      if (claims === 'none' || !hasRead) return [node, undefined, false, NO_CLAIM]
      return [node, stamp, true, { survivors: [], readers: [...readers, ...survivors, id] }]
    })
  }
}

export const NO_CLAIM: SurvivingChildren = { survivors: [], readers: [] }
