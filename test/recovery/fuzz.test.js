import assert from 'node:assert/strict'
import { copyFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { openStore } from '../../dist/store/open-store.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { damageTo, layoutOf, orRefusal, overwritten, simulate } from '../support/fuzz.js'
import { checkProperty, randomSource } from '../support/seeds.js'
import { parseShadow } from '../support/shadow-format.js'
import { crashImage, newDirectory, readFiles } from '../support/stores.js'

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
  try {
    const entries = [...db.range({ keyEncoding: 'bytes' })]
    assert.ok(
      entries.every(([key], i) => db.has(key) && (i === 0 || key.compare(entries[i - 1][0]) > 0)),
    )
    assert.deepEqual([...db.range({ keyEncoding: 'bytes', reverse: true })].length, entries.length)
    const found = [entries, db.inDoubt()]
    await db.put('and it can be written', 1)
    return found
  } finally {
    await orRefusal(db.close())
  }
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
function read(reader, directories) {
  const paths = Object.entries(directories).flatMap(([directory, files]) =>
    [...files].map(([name, bytes]) => [`/${directory}/${name}`, bytes]),
  )
  return simulate(new Map(paths), (environment) => orRefusal(READERS[reader](environment)))
}

// The two formats share most of their readers, and so they share the runs.
const SHARES = { 1: 0.3, 2: 0.7 }

for (const [method, format] of ['log', 'shadow'].flatMap((name) => [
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
      const layout = layoutOf(file, method === 'shadow' && isData && parseShadow(directory))
      const { edits, damaged } = damageTo(file, layout)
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
            layout.mend(content)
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
