import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { dataFiles } from './stores.js'

// A second reader of the version store, which follows docs/internals/shadow.md and shares no code with lib/.

export const SLOTS = [4096, 8192]
export const FRAMES_START = 12_288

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

function slotAt(file, at) {
  const slot = file.subarray(at, at + 80)
  assert.equal(slot.readUInt32LE(0), crc32(slot.subarray(4), file.readUInt32LE(28)))
  const [liveBytes, usedBytes, count] = [62, 68, 74].map((field) => slot.readUIntLE(field, 6))
  const tops = [pointerAt(slot, 18), pointerAt(slot, 38)]
  return {
    at,
    end: slot.readUIntLE(4, 6),
    tops,
    count,
    liveBytes,
    usedBytes,
    salt: slot.readUInt32LE(58),
  }
}

/** The state in the newer slot, with every rule of the format checked. */
export function parseShadow(directory) {
  const files = new Map(
    dataFiles(directory).map((path) => {
      const bytes = readFileSync(path)
      assert.equal(bytes.toString('latin1', 0, 8), 'pact-ver')
      return [bytes.readUIntLE(32, 6), { path, bytes }]
    }),
  )
  const slots = SLOTS.map((at) => slotAt([...files.values()].at(-1).bytes, at))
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
      const valueAt = at + 6 + page.readUInt16LE(at)
      const [key, valueLength] = [page.toString('utf8', at + 6, valueAt), page.readUInt32LE(at + 2)]
      found.keys.push(key)
      if (valueLength > 0) {
        versions.push({ key, size: valueAt + valueLength - at, page: found })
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
  return { root, older, pages, objects, statuses }
}
