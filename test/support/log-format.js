import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'

// A second reader of the log, written from docs/internals/format.md alone, so that the two are held together.

const STATUSES = [
  undefined,
  'committed locally',
  'prepared',
  'committed',
  'aborted',
  'shapes',
  'memo',
]

export function parseLog(path) {
  const file = readFileSync(path)
  assert.equal(file.toString('latin1', 0, 8), 'pact-log')
  assert.equal(file.readUInt32LE(60), crc32(file.subarray(0, 60)))
  const salt = file.readUInt32LE(28)
  const checkpointEnd = file.readUIntLE(44, 6)

  const frames = []
  for (let at = 64; !isReserve(file.subarray(at)); at += frames.at(-1).length) {
    const [checksum, bodyChecksum, length, previous] = [0, 4, 8, 12].map((field) =>
      file.readUInt32LE(at + field),
    )
    const body = file.subarray(at + 28, at + length)
    assert.equal(checksum, crc32(file.subarray(at + 4, at + 28), (salt ^ at) >>> 0))
    assert.equal(bodyChecksum, crc32(body, (salt ^ at) >>> 0))
    assert.equal(file.readUInt16LE(at + 26), at < checkpointEnd ? 1 : 2)
    frames.push({ at, length, previous, body })
  }

  // From the end, by the back pointers alone.
  const entries = []
  for (let frame = frames.at(-1); frame?.at >= checkpointEnd;) {
    const { body, at, previous } = frame
    for (let end = body.length; end > 0; end -= body.readUInt32LE(end - 5)) {
      const versions = body.subarray(
        end - body.readUInt32LE(end - 5),
        end - 9 - body.readUInt32LE(end - 9),
      )
      entries.unshift([STATUSES[body[end - 1]], ...keysIn(versions)])
    }
    frame = previous === 0 ? undefined : frames.find((other) => other.at === at - previous)
  }
  const checkpoint = frames
    .filter(({ at }) => at < checkpointEnd)
    .flatMap(({ body }) => keysIn(body))
  return { checkpoint, entries, frames }
}

function isReserve(rest) {
  return rest.every((byte) => byte === 0xa5)
}

function keysIn(versions) {
  const keys = []
  for (
    let at = 0;
    at < versions.length;
    at += 6 + versions.readUInt16LE(at) + versions.readUInt32LE(at + 2)
  ) {
    keys.push(versions.toString('utf8', at + 6, at + 6 + versions.readUInt16LE(at)))
  }
  return keys
}
