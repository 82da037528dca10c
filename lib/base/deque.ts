/**
 * A list whose members mostly leave near its front. An array would move all those behind each one,
 * so that the time to empty a long one grows with the square of its length.
 */
export class Deque<T> {
  /** The places before `#start` are vacant. */
  #places: (T | undefined)[]
  #start = 0

  constructor(members: T[] = []) {
    this.#places = members
  }

  get length(): number {
    return this.#places.length - this.#start
  }

  /** Of an index below `length`. */
  at(index: number): T {
    return this.#places[this.#start + index] as T
  }

  push(member: T): void {
    this.#places.push(member)
  }

  insert(index: number, member: T): void {
    if (index === this.length) this.push(member)
    else this.#places.splice(this.#start + index, 0, member)
  }

  /** The gap is closed from the nearer end. */
  remove(member: T): void {
    const places = this.#places
    const place = places.indexOf(member, this.#start)
    if (place < 0) return
    if (place - this.#start < places.length - place) {
      for (let i = place; i > this.#start; i--) places[i] = places[i - 1]
      places[this.#start++] = undefined
    } else {
      places.splice(place, 1)
    }
    if (this.#start > this.length) {
      this.#places = places.slice(this.#start)
      this.#start = 0
    }
  }

  *[Symbol.iterator](): Generator<T, void> {
    for (let i = 0; i < this.length; i++) yield this.at(i)
  }
}
