// Formats the output of `pactdb history` and `pactdb watch`, for people and as JSON. Programs read
// the JSON's field names, so they must not change.
import {
  formatPosition,
  type KeptHistory,
  type Key,
  type Position,
  type TimedPosition,
} from '../engine/index.js'
import type { CommonFlags } from './arguments.js'
import { showKey, showText, type KeyFlags } from './keys.js'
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
  yield* arrayMember('puts', puts, keyJson)
  yield* arrayMember('deletes', deletes, keyJson)
  yield '}'
}

function* keyLines(kind: string, keys: readonly Key[], flags: KeyFlags): Generator<string> {
  for (const key of keys.slice(0, KEYS_SHOWN)) {
    yield `${DETAIL}${kind} ${showKey(Buffer.from(key, 'latin1'), flags)}`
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
