import { BusyMap } from './busy-map.js'

/** What `BusyMap` is to a `Map`, for members that cannot stand in a `Roster`. */
export class BusySet<T extends object> {
  readonly #members = new BusyMap<T, T>()

  get size(): number {
    return this.#members.size
  }

  add(member: T): void {
    this.#members.set(member, member)
  }

  delete(member: T): boolean {
    return this.#members.delete(member)
  }

  [Symbol.iterator](): Iterator<T> {
    return this.#members.values()
  }
}
