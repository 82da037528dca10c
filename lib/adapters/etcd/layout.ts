import type { Ballot } from '../../federation/commit/registry.js'
import { foreign } from './failures.js'
import type { Condition, Entry } from './transactions.js'

/** No prefix contains it, so no prefix's keys lie among another's. */
export const END_OF_PREFIX = '#'

export const FIRST_SERIAL = 1

const ABORT = 'abort'
const COMMIT = 'commit '

export interface Incarnation {
  readonly store: string
  readonly life: number
  readonly tag: string
}

/** Only the ballots of this incarnation, from this serial on, are open. */
export interface Floor {
  readonly life: number
  readonly tag: string
  readonly serial: number
  /** Of earlier lives than this, the registry knows nothing. */
  readonly firstLife: number
}

export type Range = readonly [key: string, end: string]

export function parseIncarnation(text: string): Incarnation | undefined {
  const [, store, life, tag] = /^(\w+)-([1-9]\d{0,9})-(\w+)$/.exec(text) ?? []
  return tag ? { store, life: Number(life), tag } : undefined
}

const padLife = (life: number): string => String(life).padStart(10, '0')

/** Sorts as the numbers do. */
function position({ life, tag }: Incarnation, serial: number): string {
  return `${padLife(life)}-${tag}/${String(serial).padStart(16, '0')}`
}

const POSITION = /^(\d{10})-(\w+)\/(\d{16})$/
const FLOOR = /^(\d{10})-(\w+)\/(\d{16}) (\d{1,10})$/
const PAST_EVERY_SERIAL = Number.MAX_SAFE_INTEGER + 1

/** The keys and values of one incarnation, a permanent format that docs/guide/etcd.md describes. */
export class Layout {
  readonly incarnation: Incarnation
  readonly floorKey: string
  readonly #root: string

  constructor(prefix: string, incarnation: Incarnation) {
    this.incarnation = incarnation
    this.#root = `${prefix}${END_OF_PREFIX}${incarnation.store}/`
    this.floorKey = `${this.#root}floor`
  }

  decisionKey(serial: number): string {
    return this.#root + position(this.incarnation, serial)
  }

  /** Those of all the store's incarnations. */
  get decisions(): Range {
    return [`${this.#root}0`, `${this.#root}:`]
  }

  /**
   * What the floor answers for. A later life, of which this store is an older copy, keeps its
   * decisions, since without them its ballots would be unknown.
   */
  closedBelow(floor: number): Range[] {
    const endOfLife = `${this.#root}${padLife(this.incarnation.life)}.`
    return [
      [this.decisions[0], this.decisionKey(floor)],
      [this.decisionKey(PAST_EVERY_SERIAL), endOfLife],
    ]
  }

  ballotOf(entry: Entry): Ballot {
    const [, life, tag, serial] = POSITION.exec(entry.key.slice(this.#root.length)) ?? []
    if (!serial) throw foreign(entry)
    const incarnation = `${this.incarnation.store}-${Number(life)}-${tag}`
    return { incarnation, serial: Number(serial) }
  }

  floorValue(serial: number, firstLife: number): string {
    return `${position(this.incarnation, serial)} ${firstLife}`
  }

  floorIn(found: readonly Entry[]): (Floor & Pick<Entry, 'revision'>) | undefined {
    const entry = found.find(({ key }) => key === this.floorKey)
    if (entry === undefined) return undefined
    const [, life, tag, serial, firstLife] = FLOOR.exec(entry.value) ?? []
    if (!firstLife) throw foreign(entry)
    const numbers = { life: Number(life), serial: Number(serial), firstLife: Number(firstLife) }
    return { ...numbers, tag, revision: entry.revision }
  }

  owns(floor: Floor | undefined): boolean {
    return floor?.life === this.incarnation.life && floor.tag === this.incarnation.tag
  }

  /** That the floor is this incarnation's, and lower than `serial`. */
  floorIsBelow(serial = PAST_EVERY_SERIAL): Condition[] {
    return [
      { kind: 'above', key: this.floorKey, value: position(this.incarnation, 0) },
      { kind: 'below', key: this.floorKey, value: position(this.incarnation, serial) },
    ]
  }
}

export function decisionValue(text: string | undefined): string {
  return text === undefined ? ABORT : COMMIT + text
}

/** An abort has none. */
export function textOf(decision: Entry): string | undefined {
  if (decision.value.startsWith(COMMIT)) return decision.value.slice(COMMIT.length)
  if (decision.value === ABORT) return undefined
  throw foreign(decision)
}
