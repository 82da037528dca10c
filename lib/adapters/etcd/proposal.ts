import type { Outcome } from '../../engine/index.js'
import { decisionValue, textOf, type Floor, type Layout } from './layout.js'
import { transaction, type Answer, type Transaction } from './transactions.js'

export type Verdict = Outcome | 'unknown'

/** Three conditions are the longest list in a proposal's step. */
export const OPERATIONS_OF_A_PROPOSAL = 3

/** One atomic step, which writes a decision only if its ballot is open and has none. */
export class Proposal {
  readonly key: string
  readonly step: Transaction
  /** More than it adds to a request. */
  readonly bytes: number
  readonly #layout: Layout
  readonly #serial: number
  readonly #outcome: Outcome

  constructor(layout: Layout, serial: number, text: string | undefined) {
    const key = layout.decisionKey(serial)
    const value = decisionValue(text)
    this.key = key
    this.step = transaction(
      [{ kind: 'revision', key, revision: '0' }, ...layout.floorIsBelow(serial + 1)],
      [{ kind: 'put', key, value }],
      [
        { kind: 'get', key },
        { kind: 'get', key: layout.floorKey },
      ],
    )
    this.bytes = 8 * Buffer.byteLength(key) + Buffer.byteLength(value)
    this.#layout = layout
    this.#serial = serial
    this.#outcome = text === undefined ? 'aborted' : 'committed'
  }

  verdictIn({ succeeded, found }: Answer): Verdict {
    if (succeeded) return this.#outcome
    const standing = found.find(({ key }) => key === this.key)
    if (standing !== undefined) return textOf(standing) === undefined ? 'aborted' : 'committed'
    const floor = this.#layout.floorIn(found)
    return floor !== undefined && this.#wasClosedBy(floor) ? 'aborted' : 'unknown'
  }

  #wasClosedBy(floor: Floor): boolean {
    if (this.#layout.owns(floor)) return floor.serial > this.#serial
    const { life } = this.#layout.incarnation
    return floor.firstLife <= life && life <= floor.life
  }
}
