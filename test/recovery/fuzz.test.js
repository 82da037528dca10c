import assert from 'node:assert/strict'
import { copyFileSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { PactError } from 'pactdb'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { openStore } from '../../dist/store/open-store.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { parseLog } from '../support/log-format.js'
import { checkProperty, randomSource } from '../support/seeds.js'
import { pageSeed, parseShadow, SLOTS } from '../support/shadow-format.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedFile } from '../support/simulated-file.js'
import { DIRECTORY, SimulatedStorage } from '../support/simulated-storage.js'
import { crashImage, newDirectory, newestFile, readFiles } from '../support/stores.js'

const ignore = () => undefined
const fixture = (method) => join(import.meta.dirname, `../../fixtures/${method}-v1`)

/**
 * Resolves with a closed copy of a mirrored store in each format, each with one data file. The ids,
 * salts and times are fixed, so that a seed always damages the same bytes.
 */
async function storesOf(method) {
  const random = randomSource(1)
  const randomBytes = (size) => Buffer.from(Array.from({ length: size }, () => random(256)))
  const environment = { disk: nodeDisk, clock: { ...systemClock, randomBytes, date: () => 1e12 } }
  const [old, current] = [crashImage(fixture(method)), crashImage(fixture(method))]
  const db = await openStore(environment, current, { mirror: newDirectory() })
  copyFileSync(join(current, 'pact.mirror'), join(old, 'pact.mirror'))

  const logged = [...db.range({ prefix: 'log:' })]
  await db.put('overwritten', 3)
  await db.checkpoint()
  for (const [key, value] of logged) await db.put(key, value)
  await db.delete('committed')
  for (const decide of ['commitPrepared', 'abortPrepared']) {
    const tx = db.begin()
    await tx.put(decide, 'prepared')
    await tx.prepare(decide)
    await db[decide](decide)
  }
  await db.close()
  return { 1: old, 2: current }
}

async function everythingIn(environment, directory, options) {
  const db = await openStore(environment, directory, { onWarning: ignore, ...options })
  const entries = [...db.range({ keyEncoding: 'bytes' })]
  assert.ok(
    entries.every(([key], i) => db.has(key) && (i === 0 || key.compare(entries[i - 1][0]) > 0)),
  )
  assert.deepEqual([...db.range({ keyEncoding: 'bytes', reverse: true })].length, entries.length)
  const found = [entries, db.inDoubt()]
  await db.put('and it can be written', 1)
  return found
}

const READERS = {
  open: (environment) => everythingIn(environment, '/store'),
  mirror: (environment) => everythingIn(environment, '/store', { mirror: '/mirror' }),
  async salvage(environment) {
    const { lost } = await salvageStore(environment, '/store', '/rescued')
    const found = await everythingIn(environment, '/rescued')
    return lost.length === 0 ? found : { code: 'some was lost' }
  },
}

/** What a reader makes of these files, or the `PactError` that it gives. */
async function read(reader, directories) {
  const random = randomSource(1)
  const [clock, storage] = [new SimulatedClock(random), new SimulatedStorage()]
  for (const [directory, files] of Object.entries(directories)) {
    storage.names.set(`/${directory}`, DIRECTORY)
    for (const [name, bytes] of files)
      storage.names.set(`/${directory}/${name}`, SimulatedFile.holding(bytes))
  }
  const disk = new SimulatedDisk({ storage, clock, random, onMoment: ignore, faultOf: ignore })
  const before = process.memoryUsage().arrayBuffers
  const result = await clock
    .run(READERS[reader]({ disk, clock }))
    .catch((error) => (error instanceof PactError ? error : Promise.reject(error)))
  assert.ok(process.memoryUsage().arrayBuffers - before < 20e6)
  return result
}

function overwritten(file, changes) {
  const copy = Buffer.from(file)
  for (const { offset, bytes } of changes) Buffer.from(bytes).copy(copy, offset % copy.length)
  return copy
}

const mendStamp = (file) => file.writeUInt32LE(crc32(file.subarray(0, 60)), 60)

function mendNote(file) {
  file.writeUInt32LE(crc32(file.subarray(64)), 56)
  mendStamp(file)
}

/** For each kind of data file: where its structure lies, and how to mend its checksums. */
const METHODS = {
  log(directory) {
    const { frames } = parseLog(newestFile(directory))
    const mend = (file) => {
      mendStamp(file)
      for (const { at, length } of frames) {
        const seed = (file.readUInt32LE(28) ^ at) >>> 0
        file.writeUInt32LE(crc32(file.subarray(at + 28, at + length), seed), at + 4)
        file.writeUInt32LE(crc32(file.subarray(at + 4, at + 28), seed), at)
      }
    }
    return { edges: frames.flatMap(({ at, length }) => [at, at + 28, at + length - 28]), mend }
  },
  shadow(directory) {
    const { root, pages } = parseShadow(directory)
    const mend = (file) => {
      mendStamp(file)
      for (const {
        generation,
        position,
        length,
        parent,
        pointerOffset,
        map,
      } of pages.toReversed()) {
        const seed = pageSeed(file.readUInt32LE(root.at + 76), generation, position)
        const checksum = crc32(file.subarray(position + 4, position + length), seed)
        file.writeUInt32LE(checksum, position)
        file.writeUInt32LE(
          checksum,
          16 + (parent ? parent.position + pointerOffset : root.at + 18 + 20 * map),
        )
      }
      for (const at of SLOTS)
        file.writeUInt32LE(
          crc32(file.subarray(at + 4, at + root.length), file.readUInt32LE(28)),
          at,
        )
    }
    const ofPages = pages.flatMap(({ position, length }) => [position, position + length - 40])
    return { edges: [...SLOTS, root.at, root.at + 30, ...ofPages], mend }
  },
}

const bytes = fc.oneof(
  fc.uint8Array({ minLength: 1, maxLength: 6 }),
  fc.constantFrom([0], [0, 0, 0, 0], [255, 255, 255, 127], [255, 255, 255, 255]),
)

// The two formats share most of their readers, and so they share the runs.
const SHARES = { 1: 0.3, 2: 0.7 }

for (const [method, format] of Object.keys(METHODS).flatMap((name) => [
  [name, 1],
  [name, 2],
])) {
  t.test(`the files of a ${method} store of format ${format}`, async (t) => {
    const directory = (await storesOf(method))[format]
    const runs = (count) => Math.round(count * SHARES[format])
    const files = readFiles(directory)
    const intact = await read('open', { store: files })
    t.equal(files.size, 3)

    for (const [name, file] of files) {
      const isData = name.startsWith('pact-')
      const { edges, mend } = isData ? METHODS[method](directory) : { edges: [], mend: mendNote }
      // Offsets lean towards where the structure is.
      const offset = fc.oneof(
        fc.nat(file.length),
        fc.tuple(fc.constantFrom(0, ...edges), fc.nat(63)).map(([edge, more]) => edge + more),
      )
      const edits = fc.array(fc.record({ offset, bytes }), { minLength: 1, maxLength: 3 })
      const damaged = fc.oneof(
        edits.map((changes) => overwritten(file, changes)),
        fc
          .tuple(offset, offset)
          .map(([from, to]) => Buffer.concat([file.subarray(0, from), file.subarray(to)])),
        fc.uint8Array({ maxLength: 200, size: 'max' }).map(Buffer.from),
      )
      const withFile = (content) => ({ store: new Map(files).set(name, content), mirror: files })
      const reader = fc.constantFrom('open', 'open', 'salvage', 'mirror')

      t.test(`any damage to ${name} gives the right data, or is reported`, async (t) => {
        const isRightOrReported = async (reader, content) => {
          const result = await read(reader, withFile(content))
          const report = { open: 'PACT_CORRUPT', salvage: 'some was lost', mirror: 'none' }[reader]
          if (result.code !== report) assert.deepEqual(result, intact)
        }
        await checkProperty(
          t,
          runs(isData ? 500 : 80),
          fc.asyncProperty(reader, damaged, isRightOrReported),
        )
      })

      t.test(
        `nonsense with valid checksums in ${name} gives a sound store or a PactError`,
        async (t) => {
          const isSoundOrRefused = async (reader, changes) => {
            const content = overwritten(file, changes)
            mend(content)
            const { code } = await read(reader, withFile(content))
            // A header whose key check is not zero is that of an encrypted file.
            const seemsEncrypted = isData && content.readUInt32LE(56) !== 0
            if (seemsEncrypted && code === 'PACT_WRONG_KEY') return
            assert.ok(
              [undefined, 'some was lost', 'PACT_CORRUPT', 'PACT_FORMAT'].includes(code),
              code,
            )
          }
          await checkProperty(
            t,
            runs(isData ? 2000 : 150),
            fc.asyncProperty(reader, edits, isSoundOrRefused),
          )
        },
      )
    }
  })
}
