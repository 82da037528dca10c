// Formats the output of `pactdb history` and `pactdb watch`, for people and as JSON. Programs read
// the JSON's field names, so they must not change.
import type { Option } from 'commander'
import {
  CollectionKind,
  contains,
  decodeTuple,
  describeKey,
  encodePart,
  encodeRange,
  endOfPart,
  formatPosition,
  parseSecondSpaceKey,
  type KeptHistory,
  type Key,
  type Position,
  type TimedPosition,
} from '../engine/index.js'
import type { CommonFlags } from './arguments.js'
import { toTaggedJson } from './json/tagged.js'
import {
  BOUNDS,
  collectionOption,
  rangeOf,
  showKey,
  showText,
  type KeyFlags,
  type RangeFlags,
} from './keys.js'
import { arrayMember, keyJson } from './log-json.js'
import { count, printLines, printPieces } from './output.js'

/** The text names at most this many of a commit's puts, and as many of its deletes. */
const KEYS_SHOWN = 10
const DETAIL = '    '

/** A commit with the keys that the user asked for. */
export interface ListedCommit {
  readonly position: TimedPosition
  /** The position just before this commit, which is the one to restore in order to undo it. */
  readonly before: Position
  readonly puts: readonly Key[]
  readonly deletes: readonly Key[]
}

/** The option `--collection`, which takes the place of bounds. */
export function commitsOfCollection(): Option {
  return collectionOption('only changes to this collection or queue').conflicts([...BOUNDS])
}

/**
 * Returns the test for the keys that a listing shows. Bounds are on the store's own keys. Index
 * entries are never shown, since they only follow from the records.
 */
export function keyFilter(flags: RangeFlags): (key: Key) => boolean {
  const { collection } = flags
  const range = encodeRange(rangeOf(flags))
  const hasBounds = BOUNDS.some((bound) => flags[bound] !== undefined)
  const name = collection === undefined ? undefined : encodePart(collection)
  return (key) => {
    const own = parseSecondSpaceKey(key)
    if (own === undefined) return collection === undefined && contains(range, key)
    if (own.kind !== CollectionKind.record && own.kind !== CollectionKind.definition) return false
    if (collection === undefined) return !hasBounds
    return own.rest.slice(0, endOfPart(own.rest, 0)) === name
  }
}

/** Returns the lines that say where a history is, and which spans it keeps. */
export function historyToLines({ directory, bytes, baseBytes, spans }: KeptHistory): string[] {
  return [
    `history    ${showText(directory)}`,
    `on disk    ${count(bytes, 'byte')} of commits, ${count(baseBytes, 'byte')} of base copies`,
    ...(spans.length === 0 ? ['kept       nothing that can be restored'] : []),
    ...spans.flatMap(({ oldest, newest }) => [
      `kept from  ${pointText(oldest)}`,
      `       to  ${pointText(newest)}  ${count(newest.number - oldest.number, 'commit')}`,
    ]),
  ]
}

/** Returns the first line of JSON, which has the same facts as `historyToLines`. */
export function historyToJson({ directory, bytes, baseBytes, spans: kept }: KeptHistory): string {
  const spans = kept.map(({ oldest, newest }) => ({
    oldest: pointOf(oldest),
    newest: pointOf(newest),
    commits: newest.number - oldest.number,
  }))
  return JSON.stringify({ type: 'history', directory, bytes, baseBytes, spans })
}

/** Prints a commit. Resolves with `false` once the reader has gone. */
export function printCommit(commit: ListedCommit, flags: CommonFlags & KeyFlags): Promise<boolean> {
  return flags.json ? printPieces(commitToJson(commit)) : printLines(commitToLines(commit, flags))
}

/** Yields a commit's headline, the position before it, and its first keys. */
function* commitToLines(commit: ListedCommit, flags: KeyFlags): Generator<string> {
  const { position, before, puts, deletes } = commit
  yield `${pointText(position)}  ${count(puts.length, 'put')}, ${count(deletes.length, 'delete')}`
  yield `${DETAIL}before ${formatPosition(before)}`
  yield* keyLines('put', puts, flags)
  yield* keyLines('delete', deletes, flags)
}

/** Yields a commit's line of JSON in pieces, since all its keys can be larger than a string. */
function* commitToJson({ position, before, puts, deletes }: ListedCommit): Generator<string> {
  const head = { type: 'commit', ...pointOf(position), before: formatPosition(before) }
  yield JSON.stringify(head).slice(0, -1)
  yield* arrayMember('puts', puts, listedKeyJson)
  yield* arrayMember('deletes', deletes, listedKeyJson)
  yield '}'
}

/** A record is its collection's name with its key, and a definition is only the name. */
function listedKeyJson(key: Key): string {
  const own = parseSecondSpaceKey(key)
  const tuple = own && decodeTuple(own.rest)
  if (tuple === undefined) return keyJson(key)
  const [collection, ...parts] = tuple
  if (parts.length === 0) return toTaggedJson({ collection })
  return toTaggedJson({ collection, key: parts.length === 1 ? parts[0] : parts })
}

function* keyLines(kind: string, keys: readonly Key[], flags: KeyFlags): Generator<string> {
  for (const key of keys.slice(0, KEYS_SHOWN)) {
    const shown = parseSecondSpaceKey(key)
      ? describeKey(key)
      : showKey(Buffer.from(key, 'latin1'), flags)
    yield `${DETAIL}${kind} ${shown}`
  }
  if (keys.length <= KEYS_SHOWN) return
  yield `${DETAIL}and ${count(keys.length - KEYS_SHOWN, `more ${kind}`)}, which --json lists`
}

function pointOf(position: TimedPosition): { position: string; time: string } {
  return { position: formatPosition(position), time: new Date(position.time).toISOString() }
}

function pointText(point: TimedPosition): string {
  const { position, time } = pointOf(point)
  return `${time}  ${position}`
}
