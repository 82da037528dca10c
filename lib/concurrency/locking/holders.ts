/** A shorter list is searched from end to end, which costs less than a `Map`. */
const LONGEST_UNINDEXED = 16

/** The transactions that hold one lock, in no order. Each operation takes constant time. */
export class Holders<T> {
  readonly #members: T[]
  #places: Map<T, number> | undefined

  constructor(members: T[]) {
    this.#members = members
  }

  get length(): number {
    return this.#members.length
  }

  /** The index must be below `length`. */
  at(index: number): T {
    return this.#members[index]
  }

  includes(member: T): boolean {
    return this.#places?.has(member) ?? this.#members.includes(member)
  }

  some(test: (member: T) => boolean): boolean {
    return this.#members.some(test)
  }

  /** The member must be absent. */
  add(member: T): void {
    const place = this.#members.push(member) - 1
    if (this.#places !== undefined) this.#places.set(member, place)
    else if (place === LONGEST_UNINDEXED)
      this.#places = new Map(this.#members.map((m, i) => [m, i]))
  }

  /** The last member takes the place of the one that leaves. */
  delete(member: T): void {
    const place = this.#places ? (this.#places.get(member) ?? -1) : this.#members.indexOf(member)
    if (place < 0) return
    const last = this.#members.pop() as T
    this.#places?.delete(member)
    if (last === member) return
    this.#members[place] = last
    this.#places?.set(last, place)
  }

  [Symbol.iterator](): Iterator<T> {
    return this.#members.values()
  }
}
