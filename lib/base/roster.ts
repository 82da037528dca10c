export interface Placed {
  /** Where it stands in its roster, or -1. Only the roster sets it. */
  place: number
}

/**
 * A set for members that come and go at a high rate. A long-lived `Set` keeps rebuilding its table
 * in old memory, from where the dead tables keep short-lived members from being collected.
 */
export class Roster<T extends Placed> {
  readonly #members: T[] = []

  get size(): number {
    return this.#members.length
  }

  add(member: T): void {
    member.place = this.#members.push(member) - 1
  }

  delete(member: T): boolean {
    if (member.place < 0) return false
    const last = this.#members.pop()
    if (last !== undefined && last !== member) {
      this.#members[member.place] = last
      last.place = member.place
    }
    member.place = -1
    return true
  }

  /** Over a copy, so members may leave meanwhile. */
  [Symbol.iterator](): Iterator<T> {
    return [...this.#members].values()
  }
}
