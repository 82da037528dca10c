// Finds keys and bounds of the wrong type, such as '17' among numbers.
//
// Parts of different types sort apart, so such a key finds nothing, and such a bound takes in all or
// nothing. A collection may mix types, though, and does not declare them. So a type counts as wrong
// only if none of the keys has it in that place.
import {
  encodeTuple,
  keyOf,
  typeOfPart,
  type Cursor,
  type KeyRange,
  type Objects,
  type Part,
  type PartType,
  type Step,
  type StepBody,
  type Version,
} from '../engine/index.js'
import { PactError, quote } from '../errors.js'
import type { Bounds, Tuples } from '../indexing/layout.js'

/** A mere warning must not stall a read, so its search ends after this many keys. */
const KEYS_SEARCHED = 1000

const NULL = typeOfPart(null)

/** The parts of a key or a bound that has been checked. */
export function partsIn(given: unknown): readonly Part[] {
  return (Array.isArray(given) ? given : [given]) as Part[]
}

/**
 * If the part in this place has a type that the keys lack, names both types, in words that can
 * follow a subject. `null` goes with any type.
 */
export function findMismatch(
  objects: Pick<Objects, 'cursor'>,
  tuples: Tuples,
  parts: readonly Part[],
  place: number,
): string | undefined {
  const type = typeOfPart(parts[place])
  if (type === NULL || objects.cursor(rangeOfType(tuples, parts, place), false, true).next()) return
  const keys = objects.cursor(tuples.range(), false, true)
  let other = NULL
  for (let left = KEYS_SEARCHED, found; (found = keys.next()); left--) {
    if (left === 0) {
      // Only in the first place does the range of a type cover the keys that were not searched.
      if (place > 0) return undefined
      break
    }
    const foundType = typeOfPart(partsOf(tuples, found)[place])
    if (foundType === type) return undefined
    if (other === NULL) other = foundType
  }
  return other === NULL ? undefined : describeMismatch(tuples, place, type, other)
}

/**
 * Returns a body for one attempt of `deleteRange`, which throws if a bound of the wrong type would
 * take in a record. It goes on where it was after a wait, and does nothing once it has passed.
 */
export function boundsCheck(tuples: Tuples, { range, limits }: Deletion): StepBody<void> {
  let passed = 0
  let keys: Cursor | undefined

  const hasType = (step: Step, parts: readonly Part[], place: number): boolean => {
    if (step.cursor(rangeOfType(tuples, parts, place), false).next()) return true
    if (place === 0) return false
    keys ??= step.cursor(tuples.range(), false)
    for (let found; (found = keys.next());) {
      if (typeOfPart(partsOf(tuples, found)[place]) === typeOfPart(parts[place])) return true
      step.pace()
    }
    return false
  }

  return (step) => {
    for (; passed < limits.length; passed++, keys = undefined) {
      const { name, parts } = limits[passed]
      // If a type decides for any record, it does for the nearest. So a deletion by bounds of the
      // right types reads nothing outside its range.
      const nearest = step.cursor(range, name.startsWith('lt')).next()
      if (nearest === undefined) continue
      const found = partsOf(tuples, nearest)
      const place = parts.findIndex((part, i) => encodeTuple([part]) !== encodeTuple([found[i]]))
      if (place < 0) continue
      const [type, other] = [typeOfPart(parts[place]), typeOfPart(found[place])]
      if (type === other || hasType(step, parts, place)) continue
      throw new PactError(
        'PACT_INVALID_KEY',
        `The bound ${name} of deleteRange ${describeMismatch(tuples, place, type, other)}, so it ` +
          'would delete records whatever their value there. Nothing was deleted. Convert the bound.',
      )
    }
  }
}

/** The checked bounds of a `deleteRange`. */
export interface Deletion {
  readonly range: KeyRange
  readonly limits: readonly { readonly name: string; readonly parts: readonly Part[] }[]
}

/** Copies the bounds of a `deleteRange`, which give this range. */
export function deletionOf(range: KeyRange, bounds: Bounds): Deletion {
  const names = (['gt', 'gte', 'lt', 'lte'] as const).filter((name) => bounds[name] !== undefined)
  return { range, limits: names.map((name) => ({ name, parts: [...partsIn(bounds[name])] })) }
}

/** The keys that have the same parts before this place, and a part of the same type in it. */
function rangeOfType({ prefix }: Tuples, parts: readonly Part[], place: number): KeyRange {
  const leading = prefix + encodeTuple(parts.slice(0, place))
  const { from, to } = typeOfPart(parts[place])
  return { from: leading + from, to: leading + to }
}

function partsOf(tuples: Tuples, { bytes, at }: Version): Part[] {
  return tuples.partsOf(keyOf(bytes, at))
}

function describeMismatch(tuples: Tuples, place: number, given: PartType, found: PartType): string {
  const field = quote(tuples.fields[place].path)
  return `has ${given.name} for ${field}, where ${tuples.subject} has ${found.name}`
}
