/**
 * A list that is cheap to change at both ends, for queues. Removing the first member of an array
 * moves all the others, so emptying a long array takes quadratic time.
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

  /** The index must be below `length`. */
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

  /** Removes a member, and closes the gap from the nearer end. */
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
