import assert from 'node:assert/strict'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { PactError } from 'pactdb'
import t from 'tap'
import { openStore } from '../../dist/store/open-store.js'
import { parseLog } from '../support/log-format.js'
import { checkProperty, randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedFile } from '../support/simulated-file.js'
import { SimulatedStorage } from '../support/simulated-storage.js'
import { newestFile, readFiles } from '../support/stores.js'

const FIXTURE = join(import.meta.dirname, '../../fixtures/log-v1')
const FILES = readFiles(FIXTURE)
const [LOG, SEAL] = FILES.keys()
const { frames } = parseLog(newestFile(FIXTURE))

/** Everything in a store that has these files, or the `PactError` that reading it gives. */
async function readAll(files) {
  const random = randomSource(1)
  const [clock, storage] = [new SimulatedClock(random), new SimulatedStorage()]
  for (const [name, bytes] of files) storage.names.set(`/${name}`, SimulatedFile.holding(bytes))
  const ignore = () => undefined
  const disk = new SimulatedDisk({ storage, clock, random, onMoment: ignore, faultOf: ignore })
  const read = async () => {
    const db = await openStore({ disk, clock }, '/', { onWarning: ignore })
    const entries = [...db.range({ keyEncoding: 'bytes' })]
    assert.equal(entries.length, db.size)
    assert.ok(
      entries.every(([key], i) => db.has(key) && (i === 0 || key.compare(entries[i - 1][0]) > 0)),
    )
    return [entries, db.inDoubt()]
  }
  return clock
    .run(read())
    .catch((error) => (error instanceof PactError ? error : Promise.reject(error)))
}

/** Offsets lean towards the stamp and the edges of frames, where the structure is. */
const edges = [0, ...frames.flatMap(({ at, length }) => [at, at + 28, at + length - 28])]
const offset = fc.oneof(
  fc.nat(FILES.get(LOG).length),
  fc.tuple(fc.constantFrom(...edges), fc.nat(63)).map(([edge, more]) => edge + more),
)
const bytes = fc.oneof(
  fc.uint8Array({ minLength: 1, maxLength: 6 }),
  fc.constantFrom([0], [0, 0, 0, 0], [255, 255, 255, 127], [255, 255, 255, 255]),
)
const edits = fc.array(fc.record({ offset, bytes }), { minLength: 1, maxLength: 3 })

function overwritten(file, changes) {
  const copy = Buffer.from(file)
  for (const { offset, bytes } of changes) Buffer.from(bytes).copy(copy, offset % copy.length)
  return copy
}

function withChecksumsMended(file) {
  file.writeUInt32LE(crc32(file.subarray(0, 60)), 60)
  for (const { at, length } of file.length > 64 ? frames : []) {
    const seed = (file.readUInt32LE(28) ^ at) >>> 0
    file.writeUInt32LE(crc32(file.subarray(at + 28, at + length), seed), at + 4)
    file.writeUInt32LE(crc32(file.subarray(at + 4, at + 28), seed), at)
  }
  return file
}

for (const name of [LOG, SEAL]) {
  t.test(`any damage to ${name} gives the right data or PACT_CORRUPT`, async (t) => {
    const intact = await readAll(FILES)
    const file = FILES.get(name)
    const damaged = fc.oneof(
      edits.map((changes) => overwritten(file, changes)),
      fc
        .tuple(offset, offset)
        .map(([from, to]) => Buffer.concat([file.subarray(0, from), file.subarray(to)])),
      fc.uint8Array({ maxLength: 200, size: 'max' }).map(Buffer.from),
    )
    const isRightOrRefused = async (content) => {
      const result = await readAll(new Map(FILES).set(name, content))
      if (result.code !== 'PACT_CORRUPT') assert.deepEqual(result, intact)
    }
    await checkProperty(t, 600, fc.asyncProperty(damaged, isRightOrRefused))
  })

  t.test(
    `nonsense with valid checksums in ${name} gives a sound store or a PactError`,
    async (t) => {
      const isSoundOrRefused = async (changes) => {
        const before = process.memoryUsage().arrayBuffers
        const { code } = await readAll(
          new Map(FILES).set(name, withChecksumsMended(overwritten(FILES.get(name), changes))),
        )
        assert.ok([undefined, 'PACT_CORRUPT', 'PACT_FORMAT'].includes(code), code)
        assert.ok(process.memoryUsage().arrayBuffers - before < 20e6)
      }
      await checkProperty(t, name === LOG ? 3000 : 300, fc.asyncProperty(edits, isSoundOrRefused))
    },
  )
}
