// Formats the findings of `pactdb log` for people. A finding is one thing that a store's files
// hold, such as a commit, a root or a damaged place.
import { basename } from 'node:path'
import {
  describeCollectionKey,
  isOpenEnded,
  parseSecondSpaceKey,
  type Finding,
  type Key,
  type Pointer,
  type Write,
} from '../engine/index.js'
import { toTaggedJson } from './json/tagged.js'
import { showKey } from './keys.js'
import { count } from './output.js'

const MARGIN = 10
const DETAIL = ' '.repeat(MARGIN + 4)

/** Yields a headline with the finding's place in the margin, and then a line for each detail. */
export function* findingToLines(finding: Finding): Generator<string> {
  yield `${marginOf(finding).padStart(MARGIN)}  ${headlineOf(finding)}`
  for (const detail of detailsOf(finding)) yield DETAIL + detail
}

/** An entry of a version store's status map has no offset, and is marked "status". */
function marginOf(finding: Finding): string {
  if (finding.kind === 'file') return 'file'
  if ('slot' in finding) return finding.slot === undefined ? 'no slot' : `slot ${finding.slot}`
  return String(finding.offset ?? 'status')
}

function headlineOf(finding: Finding): string {
  switch (finding.kind) {
    case 'file':
      return `${basename(finding.file)}, ${count(finding.bytes, 'byte')}`
    case 'checkpoint':
      return `checkpoint of ${count(finding.objects, 'object')}, ${count(finding.bytes, 'byte')}`
    case 'commit':
      return 'commit'
    case 'prepare': {
      const { id, since, coordinator } = finding
      const by = coordinator === undefined ? '' : `, coordinator ${JSON.stringify(coordinator)}`
      return `prepare ${JSON.stringify(id)} at ${new Date(since).toISOString()}${by}`
    }
    case 'decision':
      return `decision ${JSON.stringify(finding.id)} ${finding.outcome}`
    case 'memo':
      return `memo ${JSON.stringify(finding.id)} ${finding.text ?? 'erased'}`
    case 'shapes':
      return 'shapes'
    case 'root':
      return `${finding.isCurrent ? 'current' : 'older'} root, of the commit up to ${finding.end}`
    case 'unreadable-slot':
      return 'unreadable'
    case 'torn-tail':
      return `torn tail of ${count(finding.bytes, 'byte')}, which the next writer trims`
    case 'damage':
      return `DAMAGE in ${basename(finding.file)}: ${finding.problem}`
  }
}

function* detailsOf(finding: Finding): Generator<string> {
  if (finding.kind === 'shapes') {
    yield* finding.shapes.map((shape, i) => `${finding.first + i} ${JSON.stringify(shape)}`)
  } else if (finding.kind === 'root') {
    const { count: objects, liveBytes, usedBytes, ...maps } = finding.root
    yield (
      `${count(objects, 'object')} of ${count(liveBytes, 'byte')}, ` +
      `in ${count(usedBytes, 'byte')} of pages`
    )
    yield `objects ${placeOf(maps.objects)}, statuses ${placeOf(maps.statuses)}`
  } else if (finding.kind === 'prepare') {
    for (const key of finding.reads.keys) yield `read ${keyText(key)}`
    for (const range of finding.reads.ranges) {
      const end = isOpenEnded(range) ? 'on' : `up to ${keyText(range.to)}`
      yield `read from ${keyText(range.from)} ${end}`
    }
  }
  if ('writes' in finding) for (const write of finding.writes) yield writeText(write)
}

function placeOf(top: Pointer | undefined): string {
  return top === undefined ? 'empty' : `at ${top.position} in file ${top.generation}`
}

function writeText(write: Write): string {
  if (write.kind === 'delete') return `delete ${keyText(write.key)}`
  const value = write.kind === 'put' ? toTaggedJson(write.value) : '(cannot be decoded)'
  return `put ${keyText(write.key)} = ${value}`
}

/**
 * Other words share the line, so a key with a space is quoted too. A key of the second space takes
 * three words or more, so no user's key looks like it.
 */
function keyText(key: Key): string {
  const own = parseSecondSpaceKey(key)
  if (own !== undefined)
    return describeCollectionKey(key) ?? `internal ${own.kind} ${keyText(own.rest)}`
  const shown = showKey(Buffer.from(key, 'latin1'))
  return shown.includes(' ') && !shown.startsWith('"') ? JSON.stringify(shown) : shown
}
