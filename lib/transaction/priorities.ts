/** Hands out priorities, each younger than any that this store has seen: a Lamport clock. */
export class Priorities {
  #last = 0

  next(): number {
    return ++this.#last
  }

  witness(priority: number): void {
    if (priority > this.#last) this.#last = priority
  }
}

/** The least priority for a distributed transaction begun at a date, in milliseconds since 1970. */
export function priorityAt(date: number): number {
  return Math.floor(date) * 1000
}
