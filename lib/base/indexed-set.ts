export interface Indexed {
  /** Where it stands in its roster, or -1. Only the roster sets it. */
  setIndex: number
}

/**
 * A set for members that come and go at a high rate. A long-lived `Set` keeps rebuilding its table
 * in old memory, from where the dead tables keep short-lived members from being collected.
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

  /** Over a copy, so members may leave meanwhile. */
  [Symbol.iterator](): Iterator<T> {
    return [...this.#members].values()
  }
}
