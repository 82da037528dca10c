// Warns of uses of a collection that are legal, but most likely lose or miss data. Each warning is
// given once for a collection of an open store.
import type { PactWarningCode } from '../base/warnings.js'
import { describeTuple, typeOfPart, type PartType } from '../engine/index.js'
import { quote } from '../errors.js'
import type { Layout, Tuples } from '../indexing/layout.js'
import type { StoreAccess } from '../store/access.js'
import { findMismatch, partsIn } from './key-types.js'
import type { Draft } from './records.js'

/** Any likely time in seconds, or duration, is before this if it is read as ms from 1970. */
const EARLY = Date.UTC(1974, 0)
/** A clock that is before this is a test's, which may mean such early times. */
const FAR_LATER = Date.UTC(2000, 0)

/** The codes that each collection has warned with, which all calls of `collection()` for it share. */
const warnedIn = new WeakMap<StoreAccess, Set<string>>()

/** Looks for mistakes in the use of one collection. */
export class Mistakes {
  readonly #access: StoreAccess
  readonly #name: string
  /** For each place of the key or of an index, the types that have been looked for. */
  readonly #typesChecked = new Map<Tuples, Set<PartType>[]>()

  constructor(access: StoreAccess, name: string) {
    this.#access = access
    this.#name = name
  }

  /** Compares a valid key or bound with the committed keys, once for each type in each place. */
  checkTypes(tuples: Tuples, given: unknown): void {
    let checked = this.#typesChecked.get(tuples)
    if (checked === undefined) {
      checked = tuples.fields.map(() => new Set())
      this.#typesChecked.set(tuples, checked)
    }
    const parts = partsIn(given)
    for (let place = 0; place < parts.length; place++) {
      const type = typeOfPart(parts[place])
      if (checked[place].has(type)) continue
      let mismatch: string | undefined
      try {
        const objects = this.#access.objects()
        if (objects.cursor(tuples.range(), false, true).next() === undefined) return
        checked[place].add(type)
        mismatch = findMismatch(objects, tuples, parts, place)
      } catch {
        // A damaged key, or a store that is closing, must not fail a call that does not need it.
        return
      }
      if (mismatch === undefined) continue
      this.#warnOnce(
        'PACT_KEY_TYPE',
        `The key or bound ${describeTuple(parts)} ${mismatch}. Values of different types are never ` +
          'equal, and sort apart, so convert it.',
      )
    }
  }

  /** Warns of a record whose expiry looks like seconds, or like a duration. */
  checkExpiry({ expiry, records }: Layout, { key, stored }: Draft): void {
    const field = expiry?.entries.fields[0]
    const time = field?.read(stored)
    if (field === undefined || typeof time !== 'number' || !(time >= 0 && time < EARLY)) return
    if (this.#access.engine.clock.date() < FAR_LATER) return
    this.#warnOnce(
      'PACT_EXPIRY_UNIT',
      `The record ${describeTuple(records.partsOf(key))} of ${records.subject} is gone as it is ` +
        `written, because its ${quote(field.path)} of ${time} means ${new Date(time).toISOString()}. ` +
        'Give a Date or milliseconds from 1970, such as Date.now() + 60_000, and not seconds or a ' +
        'duration. For never, give null.',
    )
  }

  /** Warns that the schema has changed a field that it had already made. */
  noteRepeatedTransform(field: string): void {
    this.#warnOnce(
      'PACT_SCHEMA_UNSTABLE',
      `The schema of ${quote(this.#name)} changes ${quote(field)} each time that it runs, and ` +
        'update and migrate run it again on stored records. A schema must leave its own output ' +
        'unchanged, so convert or hash a value before you write it.',
    )
  }

  #warnOnce(code: PactWarningCode, message: string): void {
    const warned = warnedIn.get(this.#access) ?? new Set()
    const id = `${code} ${this.#name}`
    if (warned.has(id)) return
    warnedIn.set(this.#access, warned.add(id))
    this.#access.engine.warn(code, `${message} Each collection warns of this only once.`)
  }
}
