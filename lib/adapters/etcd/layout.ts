import type { Ballot } from '../../federation/commit/registry.js'
import { foreignKey } from './errors.js'
import type { Condition, KeyValue } from './transactions.js'

// The keys and values that pactdb keeps in etcd. This is a permanent format, which
// docs/reference/etcd-keys.md describes. Each store has one floor, and one decision for each recent
// ballot:
//
// - `<prefix>#<store>/floor` holds `<life>-<tag>/<serial> <first life>`.
// - `<prefix>#<store>/<life>-<tag>/<serial>` holds `abort`, or `commit` and a text.
//
// Numbers are padded with zeros, so etcd's comparison of bytes compares them as numbers.

/** No prefix may contain this character, so the keys of one prefix never lie among another's. */
export const END_OF_PREFIX = '#'

export const FIRST_SERIAL = 1

const ABORT = 'abort'
const COMMIT = 'commit '

/**
 * One run of a node. `life` counts the store's runs, and the random `tag` tells copies of a store
 * apart.
 */
export interface Incarnation {
  readonly store: string
  readonly life: number
  readonly tag: string
}

/**
 * Says which ballots are open: those of the incarnation with this life and tag, from this serial
 * on.
 */
export interface Floor {
  readonly life: number
  readonly tag: string
  readonly serial: number
  /**
   * The first life that used this etcd cluster. Nothing is known here of the ballots of earlier
   * lives.
   */
  readonly firstLife: number
}

/** The keys from `key` up to `end`, which is left out. */
export type Range = readonly [key: string, end: string]

export function parseIncarnation(text: string): Incarnation | undefined {
  const [, store, life, tag] = /^(\w+)-([1-9]\d{0,9})-(\w+)$/.exec(text) ?? []
  return tag ? { store, life: Number(life), tag } : undefined
}

const padLife = (life: number): string => String(life).padStart(10, '0')

/**
 * The part that a decision's key and the floor's value share. It sorts by life and then by serial.
 */
function position({ life, tag }: Incarnation, serial: number): string {
  return `${padLife(life)}-${tag}/${String(serial).padStart(16, '0')}`
}

const POSITION = /^(\d{10})-(\w+)\/(\d{16})$/
const FLOOR = /^(\d{10})-(\w+)\/(\d{16}) (\d{1,10})$/
const PAST_EVERY_SERIAL = Number.MAX_SAFE_INTEGER + 1

/** Makes and parses the keys and values of one incarnation. */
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

  /** The range that holds the decisions of all the store's incarnations. */
  get decisions(): Range {
    return [`${this.#root}0`, `${this.#root}:`]
  }

  /**
   * The ranges of ballots that a floor at this serial closes. If this store is an older copy, the
   * decisions of later lives are left out, because their ballots would be unknown without them.
   */
  closedBelow(floor: number): Range[] {
    const endOfLife = `${this.#root}${padLife(this.incarnation.life)}.`
    return [
      [this.decisions[0], this.decisionKey(floor)],
      [this.decisionKey(PAST_EVERY_SERIAL), endOfLife],
    ]
  }

  ballotOf(entry: KeyValue): Ballot {
    const [, life, tag, serial] = POSITION.exec(entry.key.slice(this.#root.length)) ?? []
    if (!serial) throw foreignKey(entry)
    const incarnation = `${this.incarnation.store}-${Number(life)}-${tag}`
    return { incarnation, serial: Number(serial) }
  }

  floorValue(serial: number, firstLife: number): string {
    return `${position(this.incarnation, serial)} ${firstLife}`
  }

  floorIn(found: readonly KeyValue[]): (Floor & Pick<KeyValue, 'revision'>) | undefined {
    const entry = found.find(({ key }) => key === this.floorKey)
    if (entry === undefined) return undefined
    const [, life, tag, serial, firstLife] = FLOOR.exec(entry.value) ?? []
    if (!firstLife) throw foreignKey(entry)
    const numbers = { life: Number(life), serial: Number(serial), firstLife: Number(firstLife) }
    return { ...numbers, tag, revision: entry.revision }
  }

  owns(floor: Floor | undefined): boolean {
    return floor?.life === this.incarnation.life && floor.tag === this.incarnation.tag
  }

  /** The conditions that the floor belongs to this incarnation, and is lower than `serial`. */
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

/** Returns the text of a decision to commit, or `undefined` for an abort. */
export function textOf(decision: KeyValue): string | undefined {
  if (decision.value.startsWith(COMMIT)) return decision.value.slice(COMMIT.length)
  if (decision.value === ABORT) return undefined
  throw foreignKey(decision)
}
