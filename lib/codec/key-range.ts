import { CollectionKind, encodeKey, secondSpaceKey, type Key } from './keys.js'

/** The keys from `from` up to `to`, which is left out. The range is empty unless `from < to`. */
export interface KeyRange {
  readonly from: Key
  readonly to: Key
}

/** This sorts after all of a user's keys, and before the second key space. */
export const END_OF_KEYS: Key = '\u0100'

/**
 * Transactions take turns at a participant by locking a key with this prefix, which no object can
 * have.
 */
export const PARTICIPANT_LOCK_PREFIX: Key = '\u0101'

/** Every key that a user can name. No range that comes from a user reaches beyond it. */
export const USER_KEYS: KeyRange = { from: '', to: END_OF_KEYS }

/**
 * Both key spaces, for whatever copies or checks a whole store. A transaction must not scan this
 * range, because the names of locks lie between the two spaces.
 */
export const ALL_KEYS: KeyRange = { from: '', to: '\u0200' }

/** The keys of all collections. */
export const COLLECTION_KEYS: KeyRange = {
  from: secondSpaceKey(CollectionKind.definition, ''),
  to: secondSpaceKey(CollectionKind.progress + 1, ''),
}

/** The keys of the definitions, of which each collection and each queue has one. */
export const DEFINITION_KEYS: KeyRange = {
  from: secondSpaceKey(CollectionKind.definition, ''),
  to: secondSpaceKey(CollectionKind.definition + 1, ''),
}

/** The smallest key that sorts after this one. */
export function successor(key: Key): Key {
  return `${key}\0`
}

export function contains(range: KeyRange, key: Key): boolean {
  return range.from <= key && key < range.to
}

/** True if the range runs to the end of its key space, so that no key names its end. */
export function isOpenEnded({ to }: KeyRange): boolean {
  return to === USER_KEYS.to || to === ALL_KEYS.to
}

/** Splits a range into the part that a scan has covered once it reaches `key`, and the rest. */
export function splitAfter(
  range: KeyRange,
  key: Key,
  reverse: boolean,
): { passed: KeyRange; rest: KeyRange } {
  const cut = reverse ? key : successor(key)
  const below = { from: range.from, to: cut }
  const above = { from: cut, to: range.to }
  return reverse ? { passed: above, rest: below } : { passed: below, rest: above }
}

/** Whichever of two keys a scan meets first. */
export function nearer(a: Key | undefined, b: Key | undefined, reverse: boolean): Key | undefined {
  if (a === undefined || b === undefined) return a ?? b
  return a < b === reverse ? b : a
}

/** The bounds of a range as a user gave them, not yet checked. */
export type Bounds = Partial<Record<'gt' | 'gte' | 'lt' | 'lte' | 'prefix', unknown>>

/** Returns the range of keys that meet all of the given bounds. */
export function encodeRange({ gt, gte, lt, lte, prefix }: Bounds): KeyRange {
  let { from, to } = USER_KEYS
  const narrow = (lower: Key, upper: Key): void => {
    if (lower > from) from = lower
    if (upper < to) to = upper
  }
  if (gt !== undefined) narrow(successor(encodeKey(gt, 'bound gt')), END_OF_KEYS)
  if (gte !== undefined) narrow(encodeKey(gte, 'bound gte'), END_OF_KEYS)
  if (lt !== undefined) narrow('', encodeKey(lt, 'bound lt'))
  if (lte !== undefined) narrow('', successor(encodeKey(lte, 'bound lte')))
  if (prefix !== undefined) {
    const start = encodeKey(prefix, 'prefix')
    narrow(start, afterPrefix(start))
  }
  return { from, to }
}

/** The smallest key that sorts after all keys with this prefix, which may be of either space. */
export function afterPrefix(prefix: Key): Key {
  let last = prefix.length - 1
  while (last >= 0 && prefix.charCodeAt(last) === 0xff) last--
  if (last < 0) return END_OF_KEYS
  return prefix.slice(0, last) + String.fromCharCode(prefix.charCodeAt(last) + 1)
}
