export interface Indexed {
  /**
   * The member's index in its set, or -1. Only the set writes this, so a member can be in only one.
   */
  setIndex: number
}

/**
 * A set for members that come and go at a high rate. It is an array in which each member knows its
 * index. A long-lived `Set` keeps rebuilding its table in V8's old generation, where the dead
 * tables keep short-lived members from being collected.
 */
export class IndexedSet<T extends Indexed> {
  readonly #members: T[] = []

  get size(): number {
    return this.#members.length
  }

  add(member: T): void {
    member.setIndex = this.#members.push(member) - 1
  }

  delete(member: T): boolean {
    if (member.setIndex < 0) return false
    const last = this.#members.pop()
    if (last !== undefined && last !== member) {
      this.#members[member.setIndex] = last
      last.setIndex = member.setIndex
    }
    member.setIndex = -1
    return true
  }

  /** Iterates over a copy, so members may leave meanwhile. */
  [Symbol.iterator](): Iterator<T> {
    return [...this.#members].values()
  }
}
