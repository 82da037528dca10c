import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import {
  batchPositionOf,
  entriesIn,
  epochEndsOf,
  extendTimeline,
  formatOf,
  framesIn,
  positionAt,
  versionAt,
} from './log-format.js'
import { dataFiles } from './stores.js'

// A second reader of the version store, which follows docs/internals/shadow.md and shares no code with lib/.
// It reads plain files of both formats.

export const SLOTS = [4096, 8192]
export const FRAMES_START = 12_288
/** The size of a root, by format version. */
const ROOT_SIZES = { 1: 62, 2: 92 }
export const SLOT_SIZE = 18 + ROOT_SIZES[2]

export function pageSeed(salt, generation, position) {
  return (salt ^ Math.imul(generation, 0x85ebca6b) ^ position) >>> 0
}

function pointerAt(bytes, at) {
  const generation = bytes.readUInt32LE(at)
  return {
    generation,
    oldest: generation - bytes.readUInt16LE(at + 4),
    position: bytes.readUIntLE(at + 6, 6),
    length: bytes.readUInt32LE(at + 12),
    checksum: bytes.readUInt32LE(at + 16),
  }
}

function rootOf(bytes, format) {
  const [liveBytes, usedBytes, count] = [44, 50, 56].map((field) => bytes.readUIntLE(field, 6))
  return {
    tops: [pointerAt(bytes, 0), pointerAt(bytes, 20)],
    salt: bytes.readUInt32LE(40),
    liveBytes,
    usedBytes,
    count,
    secondSpaceCount: format === 1 ? 0 : bytes.readUIntLE(62, 6),
    position: format === 1 ? undefined : positionAt(bytes, 68),
  }
}

function slotAt({ bytes, format }, at) {
  const slot = bytes.subarray(at, at + 18 + ROOT_SIZES[format])
  assert.equal(slot.readUInt32LE(0), crc32(slot.subarray(4), bytes.readUInt32LE(28)))
  return {
    at,
    length: slot.length,
    end: slot.readUIntLE(4, 6),
    ...rootOf(slot.subarray(18), format),
  }
}

/**
 * Returns the commits of one file, each with its `end`, its `root`, and its `journal` if it has one.
 * A journal is the keys of each transaction.
 */
function commitsIn({ bytes, format }) {
  const commits = []
  let frames = []
  for (const frame of framesIn(bytes, FRAMES_START)) {
    frames.push(frame)
    if (frame.kind !== 4) {
      assert.ok(frame.kind === 3 || (frame.kind === 5 && format === 2 && frames.length === 1))
      continue
    }
    const root = rootOf(frame.body.subarray(-ROOT_SIZES[format]), format)
    const journal = frames[0].kind === 5 ? journalOf(frames[0], root, commits.at(-1)) : undefined
    commits.push({ end: frame.at + frame.length, root, journal })
    frames = []
  }
  return commits
}

function journalOf({ body }, root, previousCommit) {
  const [first, ...entries] = entriesIn(body)
  const { count, ...position } = batchPositionOf(first)
  assert.deepEqual([position, count], [root.position, entries.length])
  if (previousCommit) assert.equal(position.number, previousCommit.root.position.number + count)
  assert.ok(entries.every(({ status, keys }) => status === 'committed locally' && keys.length > 0))
  return entries.map(({ keys }) => keys)
}

/** Returns the saved timeline, brought up to the root's position. */
function timelineOf({ position }, statuses) {
  const saved = statuses.find(({ key }) => key === 't')
  if (position === undefined) {
    assert.equal(saved, undefined)
    return []
  }
  assert.ok(saved !== undefined || position.counter === 0, 'each epoch saves the timeline')
  const ends = saved === undefined ? [] : epochEndsOf(entriesIn(saved.value)[0])
  extendTimeline(ends, position)
  return ends
}

/** The state in the newer slot, with every rule of the format checked. */
export function parseShadow(directory) {
  const files = new Map(
    dataFiles(directory).map((path) => {
      const bytes = readFileSync(path)
      return [bytes.readUIntLE(32, 6), { path, bytes, format: formatOf(bytes, 'pact-ver') }]
    }),
  )
  const newest = [...files.values()].at(-1)
  const slots = SLOTS.map((at) => slotAt(newest, at))
  const [root, older] = slots.sort((a, b) => b.end - a.end)
  const pages = []

  /** `pointerAt` is where in its parent the pointer lies. */
  const versionsBelow = (pointer, map, parent, pointerOffset) => {
    const { generation, position, length } = pointer
    const { path, bytes } = files.get(generation)
    const page = bytes.subarray(position, position + length)
    const checksum = crc32(page.subarray(4), pageSeed(root.salt, generation, position))
    assert.deepEqual(
      [pointer.checksum, page.readUInt32LE(0), page.readUInt32LE(4), page[8]],
      [checksum, checksum, length, map],
    )
    const found = { ...pointer, path, map, level: page[9], parent, pointerOffset, keys: [] }
    assert.equal(found.level, (parent?.level ?? found.level + 1) - 1)
    pages.push(found)

    const versions = []
    let oldest = generation
    for (let at = 10; at < length;) {
      const { key, isSecondSpace, valueAt, valueLength } = versionAt(page, at)
      found.keys.push(key)
      if (valueLength > 0) {
        const value = page.subarray(valueAt, valueAt + valueLength)
        versions.push({ key, isSecondSpace, value, size: valueAt + valueLength - at, page: found })
      } else {
        const child = pointerAt(page, valueAt)
        const below = versionsBelow(child, map, found, valueAt)
        assert.equal(below[0].key, key)
        versions.push(...below)
        oldest = Math.min(oldest, child.oldest)
      }
      at = valueAt + (valueLength || 20)
    }
    assert.equal(pointer.oldest, oldest)
    return versions
  }
  const [objects, statuses] = root.tops.map((top, map) =>
    top.length === 0 ? [] : versionsBelow(top, map),
  )
  const total = (items, field) => items.reduce((sum, item) => sum + item[field], 0)
  assert.deepEqual(
    [root.count, root.liveBytes, root.usedBytes],
    [objects.length, total(objects, 'size'), total(pages, 'length')],
  )
  assert.equal(root.secondSpaceCount, total(objects, 'isSecondSpace'))

  const commitsOfFiles = [...files.values()].map(commitsIn)
  if (root.end > FRAMES_START) {
    const commit = commitsOfFiles.at(-1).find(({ end }) => end === root.end)
    assert.deepEqual({ ...root, ...commit.root }, root, 'a slot repeats the root of its commit')
  }
  const commits = commitsOfFiles.flat()
  const passed = []
  for (const { root } of commits) if (root.position) extendTimeline(passed, root.position)
  const timeline = timelineOf(root, statuses)
  return { format: newest.format, root, older, pages, objects, statuses, commits, timeline }
}
