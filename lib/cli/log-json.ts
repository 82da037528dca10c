// Formats the findings of `pactdb log --json`. A finding is one thing that a store's files hold,
// such as a commit, a root or a damaged place. Programs read these field names, so they must not
// change.
import {
  describeCollectionKey,
  isOpenEnded,
  parseSecondSpaceKey,
  type Finding,
  type Key,
  type Pointer,
  type Write,
} from '../engine/index.js'
import { keyToJson, toTaggedJson } from './json/tagged.js'

/** Yields a finding's line of JSON in pieces, since a transaction can be larger than a string. */
export function* findingToJson(finding: Finding): Generator<string> {
  yield JSON.stringify({ type: finding.kind, ...plainFieldsOf(finding) }).slice(0, -1)
  if (finding.kind === 'prepare') {
    yield* arrayMember('readKeys', finding.reads.keys, keyJson)
    yield* arrayMember('readRanges', finding.reads.ranges, (range) => {
      const end = isOpenEnded(range) ? '' : `,"lt":${keyJson(range.to)}`
      return `{"gte":${keyJson(range.from)}${end}}`
    })
  }
  if ('writes' in finding) yield* arrayMember('writes', finding.writes, writeJson)
  yield '}'
}

/** The fields that are small, and that `JSON.stringify` can write. */
function plainFieldsOf(finding: Finding): object {
  switch (finding.kind) {
    case 'file':
      return { file: finding.file, recovery: finding.method, bytes: finding.bytes }
    case 'checkpoint':
      return { offset: finding.offset, bytes: finding.bytes, objects: finding.objects }
    case 'commit':
      return { offset: finding.offset }
    case 'prepare': {
      const { offset, id, since, coordinator } = finding
      return { offset, id, since: new Date(since), coordinator }
    }
    case 'decision':
      return { offset: finding.offset, id: finding.id, outcome: finding.outcome }
    case 'memo':
      return { offset: finding.offset, id: finding.id, text: finding.text ?? null }
    case 'shapes':
      return { offset: finding.offset, first: finding.first, shapes: finding.shapes }
    case 'root': {
      const { slot = null, isCurrent: current, end, root } = finding
      const { count: objects, liveBytes, usedBytes } = root
      const maps = { objectMap: placeOf(root.objects), statusMap: placeOf(root.statuses) }
      return { slot, current, end, objects, liveBytes, usedBytes, ...maps }
    }
    case 'unreadable-slot':
      return { slot: finding.slot }
    case 'torn-tail':
      return { file: finding.file, offset: finding.offset, bytes: finding.bytes }
    case 'damage':
      return { file: finding.file, offset: finding.offset, message: finding.problem }
  }
}

function placeOf(top: Pointer | undefined): object | null {
  return top === undefined ? null : { generation: top.generation, offset: top.position }
}

/** Yields a further member of an object, whose value is an array, in pieces. */
export function* arrayMember<T>(name: string, items: readonly T[], toJson: (item: T) => string) {
  yield `,"${name}":[`
  for (const [i, item] of items.entries()) yield (i === 0 ? '' : ',') + toJson(item)
  yield ']'
}

function writeJson(write: Write): string {
  const value = write.kind === 'put' ? `,"value":${toTaggedJson(write.value)}` : ''
  return `{"type":"${write.kind}","key":${keyJson(write.key)}${value}}`
}

/** Writes a key of either key space as JSON. */
export function keyJson(key: Key): string {
  const own = parseSecondSpaceKey(key)
  if (own === undefined) return keyToJson(Buffer.from(key, 'latin1'))
  const words = describeCollectionKey(key)
  const description = words === undefined ? '' : `,"description":${JSON.stringify(words)}`
  return `{"internal":${own.kind},"key":${keyJson(own.rest)}${description}}`
}
