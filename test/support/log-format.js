import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'

// A second reader of the log, written from docs/internals/format.md alone, so that the two are held
// together. It reads plain files of both formats.

const STATUSES = [
  undefined,
  'committed locally',
  'prepared',
  'committed',
  'aborted',
  'shapes',
  'memo',
  'position',
  'timeline',
  'settings',
]
const LAST_STATUS_OF_FORMAT_1 = 6
const POSITION_SIZE = 24
const SECOND_SPACE = 0x8000

/**
 * Reads a log, and checks every rule of the format. `entries` has the status and the keys of each
 * entry but the positions and the timeline, which are summed up in `timeline`.
 */
export function parseLog(path) {
  const file = readFileSync(path)
  const format = formatOf(file, 'pact-log')
  const checkpointEnd = file.readUIntLE(44, 6)
  const frames = framesIn(file, 64)
  for (const { at, kind } of frames) assert.equal(kind, at < checkpointEnd ? 1 : 2)

  // The entries are found from the end, by the back pointers alone.
  const framesByOffset = new Map(frames.map((frame) => [frame.at, frame]))
  const bodies = []
  for (let frame = frames.at(-1); frame?.at >= checkpointEnd;) {
    bodies.unshift(entriesIn(frame.body))
    frame = frame.previous === 0 ? undefined : framesByOffset.get(frame.at - frame.previous)
  }
  const all = bodies.flat()
  if (format === 1)
    assert.ok(all.every(({ status }) => STATUSES.indexOf(status) <= LAST_STATUS_OF_FORMAT_1))

  return {
    format,
    frames,
    checkpoint: frames.filter(({ kind }) => kind === 1).flatMap(({ body }) => keysIn(body)),
    entries: all
      .filter(({ status }) => status !== 'position' && status !== 'timeline')
      .map(({ status, keys }) => [status, ...keys]),
    timeline: format === 1 ? [] : timelineOf(bodies),
  }
}

/** Checks a data file's header, and returns its format version. */
export function formatOf(file, magic) {
  assert.equal(file.toString('latin1', 0, 8), magic)
  assert.equal(file.readUInt32LE(60), crc32(file.subarray(0, 60)))
  assert.equal(file.readUInt32LE(56), 0, 'a plain file has no key check')
  const format = file.readUInt32LE(8)
  assert.ok(format === 1 || format === 2)
  return format
}

/** Returns the frames from `start` up to the filler or the end of the file. */
export function framesIn(file, start) {
  const [format, salt] = [file.readUInt32LE(8), file.readUInt32LE(28)]
  const end = format === 1 ? undefined : file.findLastIndex((byte) => byte !== 0xa5) + 1
  const isFiller = (at) =>
    end === undefined ? file.subarray(at).every((byte) => byte === 0xa5) : at >= end
  const frames = []
  for (let at = start; !isFiller(at); at += frames.at(-1).length) {
    const [checksum, restChecksum, length, previous] = [0, 4, 8, 12].map((field) =>
      file.readUInt32LE(at + field),
    )
    const rest = file.subarray(at + 28, at + length)
    assert.equal(checksum, crc32(file.subarray(at + 4, at + 28), (salt ^ at) >>> 0))
    assert.equal(restChecksum, crc32(rest, (salt ^ at) >>> 0))
    assert.equal(file[at + 27], format === 1 ? 0 : 1, 'the layout')
    if (format === 2) assert.equal(rest.at(-1), 0x0a, 'the end mark')
    const body = format === 1 ? rest : rest.subarray(0, -1)
    frames.push({ at, length, previous, kind: file[at + 26], body })
  }
  return frames
}

/** Reads entries from the last to the first, and returns them in the order of their writing. */
export function entriesIn(body) {
  const entries = []
  for (let end = body.length; end > 0; end -= body.readUInt32LE(end - 5)) {
    const detailsAt = end - 9 - body.readUInt32LE(end - 9)
    const status = STATUSES[body[end - 1]]
    assert.ok(status !== undefined)
    entries.push({
      status,
      keys: keysIn(body.subarray(end - body.readUInt32LE(end - 5), detailsAt)),
      details: body.subarray(detailsAt, end - 9),
    })
  }
  return entries.reverse()
}

/** Reads the start of a version. A key of the second key space is given with U+0100 before it. */
export function versionAt(bytes, at) {
  const field = bytes.readUInt16LE(at)
  const valueAt = at + 6 + (field & ~SECOND_SPACE)
  const isSecondSpace = field >= SECOND_SPACE
  const key = (isSecondSpace ? '\u0100' : '') + bytes.toString('utf8', at + 6, valueAt)
  return { key, isSecondSpace, valueAt, valueLength: bytes.readUInt32LE(at + 2) }
}

function keysIn(versions) {
  const keys = []
  for (let at = 0; at < versions.length;) {
    const { key, valueAt, valueLength } = versionAt(versions, at)
    keys.push(key)
    at = valueAt + valueLength
  }
  return keys
}

/** Reads a position. Its `text` is what users see. */
export function positionAt(bytes, at) {
  const [number, time] = [bytes.readUIntLE(at, 6), bytes.readUIntLE(at + 6, 6)]
  const [counter, id] = [bytes.readUInt32LE(at + 12), bytes.toString('hex', at + 16, at + 24)]
  const hex = (value, digits) => value.toString(16).padStart(digits, '0')
  return { number, time, counter, id, text: `${hex(counter, 8)}-${hex(number, 12)}-${id}` }
}

/** Reads the details of a position entry: the position of a batch, with its `count` of commits. */
export function batchPositionOf({ status, details }) {
  assert.deepEqual([status, details.length], ['position', POSITION_SIZE + 4])
  return { ...positionAt(details, 0), count: details.readUInt32LE(POSITION_SIZE) }
}

/** Reads the details of a timeline entry. */
export function epochEndsOf({ status, details }) {
  assert.deepEqual([status, details.length % POSITION_SIZE], ['timeline', 0])
  const ends = []
  for (let at = 0; at < details.length; at += POSITION_SIZE) {
    const position = positionAt(details, at)
    if (at > 0) assert.equal(position.counter, ends.at(-1).counter + 1)
    extendTimeline(ends, position)
  }
  return ends
}

/** Adds a later position to a timeline, and checks that it may follow the last one. */
export function extendTimeline(ends, position) {
  const last = ends.at(-1)
  if (last !== undefined) {
    assert.ok(position.number >= last.number && position.time >= last.time)
    if (position.counter === last.counter) assert.equal(position.id, ends.pop().id)
    else assert.ok(position.counter === last.counter + 1 && position.number > last.number)
  }
  ends.push(position)
  if (ends.length > 256) ends.shift()
}

/** Follows the positions through the entries of each frame, and checks that they count the commits. */
function timelineOf(bodies) {
  let ends
  let hasHistory = false
  for (const entries of bodies) {
    const batches = [{ count: 0, local: 0, decided: 0, mayBeMerged: false }]
    for (const entry of entries) {
      const batch = batches.at(-1)
      if (entry.status === 'timeline') {
        assert.equal(ends, undefined, 'a log has one timeline')
        ends = epochEndsOf(entry)
      } else if (entry.status === 'position') {
        const { count, ...position } = batchPositionOf(entry)
        assert.equal(position.number, ends.at(-1).number + count)
        extendTimeline(ends, position)
        batches.push({ count, local: 0, decided: 0, mayBeMerged: !hasHistory })
      } else if (entry.status === 'settings') hasHistory = entry.details.includes('maxAge')
      else if (entry.status === 'committed') batch.decided++
      else if (entry.status === 'committed locally' && entry.keys.length > 0) batch.local++
    }
    // A prepared transaction that wrote nothing commits without a position.
    for (const { count, local, decided, mayBeMerged } of batches)
      assert.ok(count >= local && (count <= local + decided || (mayBeMerged && local === 1)))
  }
  assert.ok(ends?.length > 0, 'a log has a timeline')
  return ends
}
