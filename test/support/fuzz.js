// What the fuzz tests share: ways to damage a file, and a simulated machine on which to read it.
import assert from 'node:assert/strict'
import { dirname } from 'node:path'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { PactError } from 'pactdb'
import { framesOf, mendFrame, mendHeader } from './encrypted-format.js'
import { randomSource } from './seeds.js'
import { pageSeed, SLOT_SIZE, SLOTS } from './shadow-format.js'
import { SimulatedClock } from './simulated-clock.js'
import { SimulatedDisk } from './simulated-disk.js'
import { SimulatedFile } from './simulated-file.js'
import { DIRECTORY, SimulatedStorage } from './simulated-storage.js'

/** Each limit is many times what the small stores of the fuzz tests need. */
const MAX_CALLS = 20_000
const MAX_WAIT = 3_600_000
const MAX_ALLOCATION = 20e6

/**
 * Runs `work(environment, storage)` on a disk that holds `files`, a map from paths to bytes. It
 * fails at an endless loop or wait, a huge allocation, or a file that is left open.
 */
export async function simulate(files, work, seed = 1) {
  const random = randomSource(seed)
  const [clock, storage] = [new SimulatedClock(random), new SimulatedStorage()]
  for (const [path, bytes] of files) {
    for (let up = dirname(path); up !== '/'; up = dirname(up)) storage.names.set(up, DIRECTORY)
    storage.names.set(path, SimulatedFile.holding(bytes))
  }
  let giveUp
  const endless = new Promise((_, reject) => (giveUp = () => reject(new Error('It never ends'))))
  clock.after(MAX_WAIT, giveUp)
  const faultOf = (call) => void (call > MAX_CALLS && giveUp())
  const disk = new SimulatedDisk({ storage, clock, random, onMoment: () => undefined, faultOf })

  const { alloc, allocUnsafe, allocUnsafeSlow } = Buffer
  const allocators = { alloc, allocUnsafe, allocUnsafeSlow }
  const before = process.memoryUsage().arrayBuffers
  // The size is noted before the call, because a refused allocation may become a `PactError`.
  let largest = 0
  for (const [name, allocate] of Object.entries(allocators)) {
    Buffer[name] = (size, ...rest) => {
      largest = Math.max(largest, size)
      return allocate(size, ...rest)
    }
  }
  try {
    const result = await clock.run(Promise.race([work({ disk, clock }, storage), endless]))
    assert.ok(largest < MAX_ALLOCATION, `${largest} bytes are allocated at once`)
    assert.ok(process.memoryUsage().arrayBuffers - before < 5 * MAX_ALLOCATION)
    assert.equal(disk.openFiles, 0, 'no file is left open')
    return result
  } finally {
    Object.assign(Buffer, allocators)
  }
}

/** Resolves with a promise's value or its `PactError`, and rejects with any other error. */
export function orRefusal(promise) {
  return promise.catch((error) => (error instanceof PactError ? error : Promise.reject(error)))
}

export function overwritten(file, changes) {
  const copy = Buffer.from(file)
  for (const { offset, bytes } of changes) Buffer.from(bytes).copy(copy, offset % copy.length)
  return copy
}

/**
 * Says where the structure of an intact file lies, and how to mend its checksums after an edit. The
 * pages of a version file are mended only if `parsed`, from `parseShadow`, is given.
 */
export function layoutOf(file, parsed) {
  const magic = file.toString('latin1', 0, 8)
  if (magic !== 'pact-log' && magic !== 'pact-ver')
    return { frames: [], edges: [], mend: mendSmallFile }

  const frames = framesOf(file)
  const slots = magic === 'pact-ver' ? SLOTS : []
  const { root = { length: SLOT_SIZE }, pages = [] } = parsed || {}
  const edges = [
    ...frames.flatMap(({ at, length }) => [at, at + 28, at + length - 28]),
    ...slots.flatMap((at) => [at, at + 30, at + 64]),
    ...pages.flatMap(({ position, length }) => [position, position + length - 40]),
  ]
  const mend = (edited) => {
    mendHeader(edited)
    for (const page of pages.toReversed()) mendPage(edited, root, page)
    for (const frame of frames) mendFrame(edited, frame)
    for (const at of slots) {
      const checksum = crc32(edited.subarray(at + 4, at + root.length), edited.readUInt32LE(28))
      edited.writeUInt32LE(checksum, at)
    }
  }
  // A wrong checksum would quietly keep every edit from reaching the parsers.
  const copy = Buffer.from(file)
  mend(copy)
  assert.ok(copy.equals(file), 'mending leaves an intact file as it is')
  return { frames, edges, mend }
}

function mendSmallFile(file) {
  file.writeUInt32LE(crc32(file.subarray(64)), 56)
  mendHeader(file)
}

function mendPage(file, root, { generation, position, length, parent, pointerOffset, map }) {
  const seed = pageSeed(file.readUInt32LE(root.at + 58), generation, position)
  const checksum = crc32(file.subarray(position + 4, position + length), seed)
  const pointerAt = parent ? parent.position + pointerOffset : root.at + 18 + 20 * map
  file.writeUInt32LE(checksum, position)
  file.writeUInt32LE(checksum, pointerAt + 16)
}

const BYTES = fc.oneof(
  fc.uint8Array({ minLength: 1, maxLength: 6 }),
  fc.constantFrom([0], [1], [0, 0, 0, 0], [255, 255, 255, 127], [255, 255, 255, 255]),
  fc.constant([255, 255, 255, 255, 255, 255]),
)

/** Returns arbitraries: `edits` for `overwritten`, and the `damaged` bytes of the whole file. */
export function damageTo(file, { edges }) {
  // Offsets lean towards where the structure is.
  const offset = fc.oneof(
    fc.nat(file.length),
    fc.tuple(fc.constantFrom(0, ...edges), fc.nat(63)).map(([edge, more]) => edge + more),
  )
  const edits = fc.array(fc.record({ offset, bytes: BYTES }), { minLength: 1, maxLength: 3 })
  const damaged = fc.oneof(
    edits.map((changes) => overwritten(file, changes)),
    fc
      .tuple(offset, offset)
      .map(([from, to]) => Buffer.concat([file.subarray(0, from), file.subarray(to)])),
    fc.uint8Array({ maxLength: 200, size: 'max' }).map(Buffer.from),
  )
  return { edits, damaged }
}
