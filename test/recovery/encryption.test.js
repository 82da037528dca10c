import { randomBytes } from 'node:crypto'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { open, restore, salvage, verify } from 'pactdb'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { copyStore } from '../../dist/engine/copy.js'
import { inspectStore, overviewOf } from '../../dist/engine/store-directory.js'
import { openEngine } from '../../dist/engine/open-engine.js'
import { openStore } from '../../dist/store/open-store.js'
import {
  decryptFrame,
  decryptPage,
  framesOf,
  keyCheckOf,
  pagesOf,
} from '../support/encrypted-format.js'
import { FaultyDisk, faultyStore, smallShadowStore, SMALL_SIZES } from '../support/faulty-disk.js'
import {
  contents,
  crashImage,
  damaged,
  dataFiles,
  newDirectory,
  newestFile,
  newStore,
  numbered,
  openIn,
  putAll,
  readFiles,
} from '../support/stores.js'

const system = { disk: nodeDisk, clock: systemClock }
const [oldKey, key, otherKey] = [randomBytes(32), randomBytes(32), randomBytes(32)]
const encryption = { key }
const rotating = { key, previous: [otherKey, oldKey] }
const WRONG_KEY = { code: 'PACT_WRONG_KEY' }
const OBJECTS = numbered(300)

/** A store of several frames, and under `'shadow'` of several files. It is left open. */
async function filledStore(t, options) {
  const store = await smallShadowStore(t, options)
  const entries = Object.entries(OBJECTS)
  for (let i = 0; i < entries.length; i += 50) {
    await putAll(store.db, Object.fromEntries(entries.slice(i, i + 50)))
  }
  return store
}

async function closedStore(t, options) {
  const { db, directory } = await filledStore(t, options)
  await db.close()
  return directory
}

async function contentsOf(directory, options) {
  const db = await open(directory, { readOnly: true, ...options })
  try {
    return contents(db)
  } finally {
    await db.close()
  }
}

/** Scratch space for a sort so small that it spills, into files that stay for inspection. */
function smallSpace() {
  const directory = newDirectory()
  const createFile = async () => {
    const path = join(directory, String(readdirSync(directory).length))
    return { file: await nodeDisk.open(path, 'create'), path }
  }
  return { directory, space: { memory: 512, createFile } }
}

async function findingsOf(directory, options) {
  const findings = []
  for await (const finding of inspectStore(system, directory, options)) findings.push(finding)
  return findings
}

/** Returns the names of the secrets that some file in or below the directory holds. */
function secretsIn(directory, secrets) {
  const paths = readdirSync(directory, { recursive: true }).map((name) => join(directory, name))
  const files = paths.filter((path) => statSync(path).isFile()).map((path) => readFileSync(path))
  return Object.keys(secrets).filter((name) => files.some((file) => file.includes(secrets[name])))
}

for (const recovery of ['log', 'shadow']) {
  const test = (name, body) => t.test(`${recovery}: ${name}`, body)
  const reopen = (t, directory, options) => smallShadowStore(t, { recovery, ...options }, directory)

  test('no file shows a key, a value, a field name, an id or the encryption key', async (t) => {
    const shown = {
      key: 'a-secret-key',
      value: 'a-secret-value',
      large: 'a-large-secret',
      field: 'aSecretField',
      id: 'a-secret-id',
      pending: 'a-pending-secret',
    }
    const secrets = { ...shown, raw: key, hex: key.toString('hex'), base64: key.toString('base64') }
    const searchAll = async (encryption) => {
      const [mirror, kept, backup, salvaged, restored, copy] = Array.from(
        { length: 6 },
        newDirectory,
      )
      const history = { directory: kept }
      const { db, directory } = await newStore(t, { recovery, encryption, mirror, history })
      const write = async () => {
        for (let i = 0; i < 20; i++) await db.put(shown.key + i, { [shown.field]: shown.value })
        await db.put('large', shown.large.repeat(500))
      }
      await write()
      const tx = db.begin()
      await tx.put('pending', shown.pending)
      await tx.prepare(shown.id)
      await db.checkpoint()
      await write()
      await db.backup(backup)
      const crashed = crashImage(directory)
      await db.close()
      await salvage(directory, salvaged, { encryption })
      await restore(kept, restored, { encryption })
      const { space, directory: scratch } = smallSpace()
      await copyStore(system, directory, copy, { encryption, space, chooseMethod: () => recovery })
      const search = (place) => secretsIn(place, secrets)
      return {
        stores: [directory, crashed, mirror, backup, salvaged, copy].map(search),
        committed: [kept, restored].map(search),
        scratch: search(scratch),
        seal: readFileSync(join(directory, 'pact.seal')).includes(shown.field),
      }
    }
    const plain = await searchAll(undefined)
    t.strictSame(plain.stores, Array(6).fill(Object.keys(shown)), 'the search finds plain secrets')
    t.strictSame(plain.committed, Array(2).fill(['key', 'value', 'large', 'field']))
    t.equal(plain.scratch.includes('value'), recovery === 'log')
    t.ok(plain.seal)
    t.strictSame(await searchAll(encryption), {
      stores: Array(6).fill([]),
      committed: [[], []],
      scratch: [],
      seal: false,
    })
  })

  test('the files are as the documentation says, and no nonce repeats', async (t) => {
    const { db, directory } = await newStore(t, { recovery, encryption, durability: 'relaxed' })
    for (let i = 0; i < 300; i++) await db.put('same key', 'same value')
    await db.close()
    const file = readFileSync(newestFile(directory))
    t.equal(file.readUInt32LE(56), keyCheckOf(key))
    const [parts, decrypt] =
      recovery === 'log' ? [framesOf(file), decryptFrame] : [pagesOf(file), decryptPage]
    t.equal(parts.filter((part) => decrypt(file, key, part).includes('same value')).length, 300)
    const nonceAt = ({ at, length }) => at + length - (recovery === 'log' ? 33 : 28)
    const nonces = parts.map((part) => file.toString('hex', nonceAt(part), nonceAt(part) + 12))
    t.equal(new Set(nonces).size, parts.length)
  })

  test('all that a store holds outlasts a crash, a checkpoint and a backup', async (t) => {
    const { db, directory } = await filledStore(t, { recovery, encryption })
    const large = randomBytes(200_000)
    await db.put('large', large)
    const tx = db.begin()
    await tx.put('pending', 1)
    await tx.prepare('in doubt')
    const [before, backup] = [crashImage(directory), newDirectory()]
    await db.checkpoint()
    await db.backup(backup)
    for (const place of [before, crashImage(directory), backup]) {
      t.match(await verify(place, { encryption }), { ok: true })
      const { db: copy } = await reopen(t, place, { encryption })
      t.equal(copy.position, db.position)
      t.equal(copy.stats().liveBytes, db.stats().liveBytes)
      await copy.commitPrepared('in doubt')
      t.ok(large.equals(copy.get('large')))
      await copy.delete('large')
      t.strictSame(contents(copy), { ...OBJECTS, pending: 1 })
    }
  })

  test('a wrong or missing key is refused, and nothing is trimmed or repaired', async (t) => {
    const live = newDirectory()
    const store = await filledStore(t, { recovery, encryption, mirror: live })
    const [directory, mirror] = [store.directory, live].map(crashImage)
    writeFileSync(newestFile(directory), 'a torn tail', { flag: 'a' })
    writeFileSync(join(directory, 'pact.seal.tmp'), 'a leftover')
    rmSync(newestFile(mirror))
    const before = [directory, mirror].map(readFiles)
    for (const encryption of [undefined, { key: otherKey, previous: [oldKey] }]) {
      const into = newDirectory()
      const { space } = smallSpace()
      for (const options of [{}, { mirror }, { readOnly: true }, { mirror, readOnly: true }]) {
        await t.rejects(open(directory, { ...options, encryption }), WRONG_KEY)
      }
      await t.rejects(verify(directory, { encryption }), WRONG_KEY)
      await t.rejects(salvage(directory, into, { encryption }), WRONG_KEY)
      await t.rejects(findingsOf(directory, { encryption }), WRONG_KEY)
      await t.rejects(overviewOf(system, directory, { encryption }), WRONG_KEY)
      const options = { encryption, space, chooseMethod: () => recovery }
      await t.rejects(copyStore(system, directory, into, options), WRONG_KEY)
      t.strictSame(readdirSync(into), [])
    }
    t.strictSame([directory, mirror].map(readFiles), before)
    t.strictSame(contents((await reopen(t, directory, { encryption, mirror })).db), OBJECTS)
    t.strictSame(await contentsOf(mirror, { encryption }), OBJECTS)
  })

  test('a key for a plain store is refused, with how to convert it', async (t) => {
    const directory = await closedStore(t, { recovery })
    const before = readFiles(directory)
    const refusal = { code: 'PACT_FORMAT', message: /not encrypted.*convert.*--new-key-file/ }
    await t.rejects(open(directory, { encryption }), refusal)
    await t.rejects(open(directory, { encryption, mirror: newDirectory() }), refusal)
    await t.rejects(verify(directory, { encryption }), refusal)
    await t.rejects(salvage(directory, newDirectory(), { encryption }), refusal)
    t.strictSame(readFiles(directory), before)
  })

  test('a copy can be encrypted, put under another key, or decrypted', async (t) => {
    let [directory, current] = [await closedStore(t, { recovery }), undefined]
    for (const newEncryption of [{ key: oldKey }, undefined, { key }, false]) {
      const into = newDirectory()
      const options = { encryption: current, newEncryption, space: smallSpace().space }
      await copyStore(system, directory, into, { ...options, chooseMethod: () => recovery })
      ;[directory, current] = [into, (newEncryption ?? current) || undefined]
      t.strictSame(await contentsOf(directory, { encryption: current }), OBJECTS)
    }
  })

  test('inspection shows entries, and no damage', async (t) => {
    const { db, directory } = await filledStore(t, { recovery, encryption })
    const tx = db.begin()
    await tx.put('pending', 1)
    await tx.prepare('in doubt')
    const findings = await findingsOf(directory, { encryption })
    t.match(
      findings.filter(({ kind }) => ['prepare', 'damage'].includes(kind)),
      [{ id: 'in doubt', writes: [{ value: 1 }] }],
    )
    t.notOk(findings.some(({ kind }) => kind === 'damage'))
  })

  test('a commit whose tag ends in the filler byte outlasts a crash', async (t) => {
    const disk = new FaultyDisk()
    let endsLikeFiller = false
    disk.intercept = ({ method, args: [bytes] }, proceed) => {
      const isFrame = method === 'write' && bytes[27] === 2 && bytes.at(-1) === 0x0a
      if (isFrame && bytes.readUInt32LE(8) === bytes.length)
        endsLikeFiller = bytes.subarray(-6, -1).every((byte) => byte === 0xa5)
      return proceed()
    }
    // The run follows the tag, so it is made to look like filler too.
    const draw = (length) => (length === 4 ? Buffer.alloc(4, 0xa5) : randomBytes(length))
    const environment = { disk: disk.wrap(nodeDisk), clock: { ...systemClock, randomBytes: draw } }
    const options = { recovery, encryption, durability: 'relaxed' }
    const { db, directory } = await openIn(t, newDirectory(), options, (...args) =>
      openStore(environment, ...args),
    )
    let count = 0
    do await db.put('count', ++count)
    while (!endsLikeFiller)
    const image = crashImage(directory)
    writeFileSync(newestFile(image), Buffer.alloc(100, 0xa5), { flag: 'a' })
    const { db: recovered, warnings } = await reopen(t, image, { encryption })
    t.strictSame([recovered.get('count'), warnings], [count, []])
  })

  test('a write that fails after landing is taken back, and its offset gets a new nonce', async (t) => {
    const { db, disk, directory } = await faultyStore(t, { recovery, encryption })
    const written = []
    disk.intercept = async ({ method, args }, proceed) => {
      const result = await proceed()
      if (method !== 'write') return result
      if (written.push([Buffer.from(args[0]), args[1]]) === 1) throw new Error('injected')
      return result
    }
    await t.rejects(db.put('a', 1), { code: 'PACT_IO' })
    await db.put('a', 2)
    const [[failed, offset], erasure, [next, nextOffset]] = written
    t.strictSame([erasure, nextOffset], [[Buffer.alloc(28), offset], offset])
    t.notSame(next.subarray(-33, -21), failed.subarray(-33, -21))
    t.strictSame(await contentsOf(crashImage(directory), { encryption }), { a: 2 })
  })

  test('salvage tries each key on files whose headers are lost', async (t) => {
    const directory = await closedStore(t, { recovery, encryption: { key: oldKey } })
    for (const path of dataFiles(directory)) writeFileSync(path, readFileSync(path).fill(0, 0, 64))
    await t.rejects(salvage(directory, newDirectory()), WRONG_KEY)
    await t.rejects(salvage(directory, newDirectory(), { encryption }), WRONG_KEY)
    const into = newDirectory()
    t.match(await salvage(directory, into, { encryption: rotating }), {
      objects: 300,
      consistent: true,
    })
    t.strictSame(await contentsOf(into, { encryption }), OBJECTS)

    const plain = damaged(await closedStore(t, { recovery }), (bytes) => bytes.fill(0, 0, 64))
    await t.rejects(salvage(plain, newDirectory(), { encryption }), { code: 'PACT_FORMAT' })
  })

  test("salvage falls back on the seal's encrypted shapes", async (t) => {
    const { db, directory } = await newStore(t, { recovery, encryption })
    for (let i = 0; i < 20; i++) await db.put(`k${i}`, { aFieldName: i })
    await db.close()
    const image = damaged(directory, (file) => {
      const hasShapes = (part, decrypt) => decrypt(file, key, part).includes('aFieldName')
      const parts =
        recovery === 'log'
          ? framesOf(file).filter((frame) => hasShapes(frame, decryptFrame))
          : pagesOf(file).filter((page) => page.map === 1 && hasShapes(page, decryptPage))
      for (const { at } of parts) file[at + 30] ^= 1
    })
    const [into, without] = [newDirectory(), newDirectory()]
    await salvage(image, into, { encryption })
    t.strictSame((await contentsOf(into, { encryption })).k19, { aFieldName: 19 })
    rmSync(join(image, 'pact.seal'))
    await salvage(image, without, { encryption })
    t.equal((await contentsOf(without, { encryption })).k19, undefined)
  })

  test('after a rotation the store and its mirror open with the new key alone', async (t) => {
    const [mirror, backup] = [newDirectory(), newDirectory()]
    const directory = await closedStore(t, { recovery, mirror, encryption: { key: oldKey } })
    const { db } = await reopen(t, directory, { mirror, encryption: rotating })
    await db.put('during', 1)
    await db.backup(backup)
    await t.rejects(contentsOf(crashImage(directory), { encryption }), WRONG_KEY)
    const snapshot = db.snapshot()
    await Promise.all([db.checkpoint(), db.put('beside', 2)])
    t.strictSame(contents(snapshot), { ...OBJECTS, during: 1 })
    t.strictSame(await contentsOf(backup, { encryption }), { ...OBJECTS, during: 1 })
    for (const place of [directory, mirror].map(crashImage)) {
      t.strictSame(await contentsOf(place, { encryption }), { ...OBJECTS, during: 1, beside: 2 })
      await t.rejects(open(place, { encryption: { key: oldKey } }), WRONG_KEY)
      const keyChecks = dataFiles(place).map((path) => readFileSync(path).readUInt32LE(56))
      t.strictSame(new Set(keyChecks), new Set([keyCheckOf(key)]))
    }
  })

  test('after a rotation its history restores with the new key alone', async (t) => {
    const history = { directory: newDirectory() }
    const old = await filledStore(t, { recovery, history, encryption: { key: oldKey } })
    const to = old.db.position
    await old.db.put('later', 1)
    await old.db.close()
    await t.rejects(restore(history.directory, newDirectory(), { encryption }), WRONG_KEY)
    const { db } = await reopen(t, old.directory, { encryption: rotating })
    await db.checkpoint()
    const into = newDirectory()
    await restore(crashImage(history.directory), into, { to, encryption })
    t.strictSame(await contentsOf(into, { encryption }), OBJECTS)
  })

  test('a mirror that missed a rotation is brought up to date without the old key', async (t) => {
    const mirror = newDirectory()
    const directory = await closedStore(t, { recovery, mirror, encryption: { key: oldKey } })
    const { db } = await reopen(t, directory, { encryption: rotating })
    await db.checkpoint()
    await db.close()
    await (await reopen(t, directory, { mirror, encryption })).db.close()
    t.strictSame(await contentsOf(mirror, { encryption }), OBJECTS)
  })

  test('files of the old key that could not be removed are not needed', async (t) => {
    const directory = await closedStore(t, { recovery, encryption: { key: oldKey } })
    const [leftover] = dataFiles(directory)
    const { db, disk, warnings } = await reopen(t, directory, { encryption: rotating })
    disk.fail('remove', 'EPERM', { count: Infinity, name: /^pact-/ })
    await db.checkpoint()
    t.match(warnings[0], { code: 'PACT_CHECKPOINT_FAILED', message: /previous key.*EPERM/ })
    await db.close()
    t.equal(dataFiles(directory)[0], leftover)
    t.match(await verify(directory, { encryption }), { ok: true })
    t.strictSame((await salvage(directory, newDirectory(), { encryption })).lost, [])
    t.strictSame(contents((await reopen(t, directory, { encryption })).db), OBJECTS)
    t.not(dataFiles(directory)[0], leftover)
  })

  test('a rotation that fails rejects, and one that a close follows is finished', async (t) => {
    const directory = await closedStore(t, { recovery, encryption: { key: oldKey } })
    const { db, disk } = await reopen(t, directory, { encryption: rotating })
    disk.fail('write', 'ENOSPC', { name: /\.tmp$/ })
    await t.rejects(db.checkpoint(), { code: 'PACT_IO' })
    t.strictSame(await contentsOf(directory, { encryption: rotating }), OBJECTS)
    await Promise.all([db.checkpoint(), db.close()])
    t.strictSame(await contentsOf(directory, { encryption }), OBJECTS)
  })
}

t.test('a version store needs the key of each file that its root needs', async (t) => {
  const directory = await closedStore(t, { encryption: { key: oldKey } })
  const { db } = await smallShadowStore(t, { encryption: rotating }, directory)
  const keyCheckAt = (index) => readFileSync(dataFiles(directory).at(index)).readUInt32LE(56)
  for (let i = 0; keyCheckAt(-1) !== keyCheckOf(key); i++) await db.put(`new${i}`, 'x'.repeat(2000))
  await db.close()
  t.equal(keyCheckAt(0), keyCheckOf(oldKey))
  const before = readFiles(directory)
  await t.rejects(open(directory, { encryption }), WRONG_KEY)
  await t.rejects(open(directory, { encryption, mirror: newDirectory() }), WRONG_KEY)
  await t.rejects(salvage(directory, newDirectory(), { encryption }), WRONG_KEY)
  await t.rejects(findingsOf(directory, { encryption }), WRONG_KEY)
  t.strictSame(readFiles(directory), before)

  const headless = damaged(
    directory,
    (bytes) => bytes.fill(0, 0, 64),
    (image) => dataFiles(image)[0],
  )
  t.match(await contentsOf(headless, { encryption: rotating }), OBJECTS)
  await t.rejects(open(headless, { encryption }), WRONG_KEY)
})

t.test('a rotation is whole on a nearly full disk', async (t) => {
  const directory = await closedStore(t, { encryption: { key: oldKey } })
  const disk = Object.assign(new FaultyDisk(), { sizes: SMALL_SIZES })
  let isAsked = false
  const freeBytes = () => ((isAsked = true), 0)
  disk.intercept = async ({ method }, proceed) => {
    const result = await proceed()
    if (method === 'open' && result.probe) Object.assign(result.probe, { freeBytes })
    return result
  }
  const { db } = await openIn(t, directory, { recovery: 'shadow', encryption: rotating }, disk.open)
  await db.checkpoint()
  t.ok(isAsked)
  t.strictSame(await contentsOf(crashImage(directory), { encryption }), OBJECTS)
})

t.test('a rotation is whole if it is asked for during an automatic round', async (t) => {
  const directory = await closedStore(t, { encryption: { key: oldKey } })
  const { db, disk } = await smallShadowStore(t, { encryption: rotating }, directory)
  const removal = disk.hold('remove', /\.versions$/)
  let isInRound = false
  const reached = removal.reached.then(() => (isInRound = true))
  while (!isInRound) await Promise.race([db.put('k000000', 0), reached])
  const rotation = db.checkpoint()
  removal.release()
  await rotation
  t.strictSame(await contentsOf(crashImage(directory), { encryption }), OBJECTS)
})

t.test('a compaction that a close cuts short does not pass for a rotation', async (t) => {
  const { db, directory } = await smallShadowStore(t, { encryption: { key: oldKey } })
  await putAll(db, numbered(3000))
  await db.close()
  const environment = { ...system, sizes: SMALL_SIZES }
  const engine = await openEngine(environment, directory, { encryption: rotating })
  await Promise.all([t.rejects(engine.compact(), { code: 'PACT_CLOSED' }), engine.close()])
  t.strictSame(await contentsOf(directory, { encryption: rotating }), numbered(3000))
})

t.test('PactLevel copies its keys as it is given them', async (t) => {
  const directory = await closedStore(t, { encryption: { key: oldKey } })
  const wiping = (use) => {
    const [current, old] = [Buffer.from(key), Buffer.from(oldKey)]
    const result = use({ encryption: { key: current, previous: [old] } })
    for (const given of [current, old]) given.fill(0)
    return result
  }
  const level = wiping((options) => new PactLevel(directory, options))
  await level.compactRange('', '')
  await level.close()
  await level.open()
  await level.close()
  t.strictSame(await contentsOf(directory, { encryption }), OBJECTS)

  const other = new PactLevel(newDirectory())
  await wiping((options) => other.open(options))
  await other.close()
  t.strictSame(await contentsOf(other.location, { encryption }), {})
})

t.test('the keys are copied as open is called, and are shown nowhere', async (t) => {
  const [directory, given, seen] = [newDirectory(), Buffer.from(key), []]
  const note = (event) => seen.push(event)
  const channels = ['transaction', 'sync', 'checkpoint', 'recovery'].map((name) => `pactdb:${name}`)
  for (const name of channels) subscribe(name, note)
  t.teardown(() => channels.forEach((name) => unsubscribe(name, note)))
  const opening = open(directory, { encryption: { key: given } })
  given.fill(0)
  const db = await opening
  await db.put('a', 1)
  await db.checkpoint()
  t.ok(seen.length >= channels.length)
  seen.push(db, db.stats())
  await db.close()
  t.strictSame(await contentsOf(directory, { encryption }), { a: 1 })

  const level = new PactLevel(newDirectory(), { encryption })
  seen.push(inspect(level, { depth: Infinity, showHidden: true }))
  await level.open()
  t.teardown(() => level.close())
  seen.push(
    level,
    await open(newDirectory(), { encryption: { key: key.subarray(1) } }).catch((error) => error),
  )
  const foreign = await closedStore(t, { encryption: { key: otherKey } })
  seen.push(await open(foreign, { encryption }).catch((error) => error))
  const text = inspect(seen, {
    depth: Infinity,
    showHidden: true,
    maxStringLength: Infinity,
  }).replace(/\s/g, '')
  const middle = key.subarray(3, 15)
  for (const form of [middle.toString('hex'), middle.toString('base64'), middle.join()]) {
    t.notOk(text.includes(form))
  }
})
