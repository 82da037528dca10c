import * as fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { PactLevel } from 'pactdb/level'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { openStore } from '../../dist/store/open-store.js'
import { faultyStore, smallShadowStore } from '../support/faulty-disk.js'
import {
  contents,
  dataFiles,
  newDirectory,
  newestFile,
  numbered,
  openIn,
  putAll,
  readFiles,
} from '../support/stores.js'
import { lockFiles } from '../support/writers.js'

/** Each is given the data file, and its bytes from before the last commit. */
const CHANGES = {
  'renamed over': {
    cause: /was replaced by another file/,
    make(path) {
      fs.copyFileSync(path, `${path}.copy`)
      fs.renameSync(`${path}.copy`, path)
    },
  },
  removed: { cause: /was removed or moved away/, make: (path) => fs.rmSync(path) },
  truncated: { cause: /cut short or overwritten/, make: (path) => fs.truncateSync(path, 70) },
  'overwritten with an older copy': {
    cause: /cut short or overwritten/,
    make: (path, older) => fs.writeFileSync(path, older),
  },
  'outranked by a newer file': {
    cause: /pact-000009\.\w+" appeared/,
    // Where directories have coarse time stamps, only the periodic check sees it.
    delay: 30,
    make: (path) => fs.copyFileSync(path, path.replace(/\d{6}(?=\.\w+$)/, '000009')),
  },
}

/** As before Linux 6.13, and on other systems: the cheap check sees only the data file's name. */
const diskWithCoarseStamps = {
  ...nodeDisk,
  async open(...args) {
    const file = await nodeDisk.open(...args)
    const { probe } = file
    const isSurelyAt = (path) => probe.statAt(path)?.isSameFile === true
    if (probe === undefined) return file
    Object.defineProperty(probe, 'coversDirectory', { value: false })
    probe.isSurelyAt = isSurelyAt
    return file
  },
}

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)

/** Enough commits that the file has a reserve, so that an older copy has the same size. */
async function busyStore(t, options, harmed = 'first') {
  const store = await openIn(t, newDirectory(), options)
  for (let i = 0; i < 24; i++) await store.db.put(`k${i}`, 'x'.repeat(1000))
  const directory = harmed === 'first' ? store.directory : options.mirror
  const path = newestFile(directory)
  const older = fs.readFileSync(path)
  await store.db.put('last', 1)
  return { ...store, directory, path, older }
}

for (const recovery of ['log', 'shadow']) {
  for (const [name, { make, cause, delay = 0 }] of Object.entries(CHANGES)) {
    t.test(`${recovery}: no commit goes into a file that was ${name}`, async (t) => {
      const setUps = [
        [{}],
        [{ durability: 'relaxed' }],
        [{ mirror: newDirectory() }],
        [{ mirror: newDirectory() }, 'second'],
      ]
      for (const [options, harmed] of setUps) {
        const { db, directory, path, older } = await busyStore(t, { recovery, ...options }, harmed)
        make(path, older)
        const files = readFiles(directory)
        // Relaxed commits within one millisecond share a check.
        block(delay + (options.durability ? 2 : 0))
        await t.rejects(db.put('after', 1), { code: 'PACT_IO', message: cause })
        await t.rejects(db.checkpoint(), { code: 'PACT_IO', message: cause })
        await db
          .close()
          .catch((error) =>
            t.match([options.durability, error.code], ['relaxed', 'PACT_OUTCOME_UNKNOWN']),
          )
        t.strictSame(readFiles(directory), files, 'what was put there is left alone')
      }
    })

    t.test(
      `${recovery}: a checkpoint or a close leaves alone a file that was ${name}`,
      async (t) => {
        for (const call of ['checkpoint', 'close']) {
          const { db, directory, path, older, warnings } = await busyStore(t, { recovery })
          make(path, older)
          const files = readFiles(directory)
          if (call === 'checkpoint') await t.rejects(db.checkpoint(), { message: cause })
          await db.close()
          if (call === 'close') t.match(warnings, [{ code: 'PACT_SYNC_FAILED', message: cause }])
          t.strictSame(readFiles(directory), files)
        }
      },
    )
  }

  t.test(`${recovery}: a directory that was swapped for a copy takes no commit`, async (t) => {
    const { db, directory } = await busyStore(t, { recovery })
    const files = readFiles(directory)
    fs.renameSync(directory, `${directory}.old`)
    fs.mkdirSync(directory)
    for (const [name, bytes] of files) fs.writeFileSync(join(directory, name), bytes)
    await t.rejects(db.put('after', 1), { code: 'PACT_LOCKED' })
    await db.close()
    t.strictSame(readFiles(directory), files)
  })

  t.test(`${recovery}: a writer whose lock was removed commits nothing more`, async (t) => {
    for (const disk of [nodeDisk, diskWithCoarseStamps]) {
      const directory = newDirectory()
      // No time passes, so no periodic check comes to the rescue.
      const clock = { ...systemClock, now: () => 0 }
      const first = await openStore({ disk, clock }, directory, { recovery, onWarning() {} })
      await first.put('before', 1)
      await first.put('before', 2)
      for (const name of lockFiles(directory)) fs.rmSync(join(directory, name), { recursive: true })
      const { db: second } = await openIn(t, directory, { recovery })
      await second.put('second', 1)
      await t.rejects(first.put('first', 1), { code: 'PACT_LOCKED', message: /moved, removed/ })
      await first.close()
      await second.close()
      t.strictSame(contents((await openIn(t, directory, { recovery })).db), {
        before: 2,
        second: 1,
      })
    }
  })

  t.test(`${recovery}: a link to the store that is removed is named as the cause`, async (t) => {
    const link = join(newDirectory(), 'link')
    fs.symlinkSync(newDirectory(), link)
    const { db } = await openIn(t, link, { recovery })
    fs.rmSync(link)
    await t.rejects(db.put('k', 1), { code: 'PACT_LOCKED', message: /or a link on the way to it/ })
  })

  t.test(`${recovery}: a change during the sync makes the outcome unknown`, async (t) => {
    const { db, disk, directory } = await faultyStore(t, { recovery })
    const sync = disk.hold('sync')
    const put = db.put('a', 1)
    await sync.reached
    CHANGES['renamed over'].make(newestFile(directory))
    sync.release()
    await t.rejects(put, { code: 'PACT_OUTCOME_UNKNOWN', message: /was replaced/ })
  })

  t.test(`${recovery}: relaxed commits are not flushed into a removed file`, async (t) => {
    const { db, disk, directory } = await faultyStore(t, { recovery, durability: 'relaxed' })
    const sync = disk.hold('sync')
    await db.put('a', 1)
    fs.rmSync(newestFile(directory))
    sync.release()
    await t.rejects(db.flush(), { code: 'PACT_OUTCOME_UNKNOWN', message: /was removed/ })
  })

  t.test(`${recovery}: a relaxed commit that shared a check is reported later`, async (t) => {
    for (const { make, cause } of Object.values(CHANGES).filter(({ delay }) => !delay)) {
      // Time stands still, so every commit shares the first one's check.
      const clock = { ...systemClock, now: () => 0, after: () => () => undefined }
      const open = (...args) => openStore({ disk: nodeDisk, clock }, ...args)
      const { db, directory } = await openIn(
        t,
        newDirectory(),
        { recovery, durability: 'relaxed' },
        open,
      )
      const path = newestFile(directory)
      const older = fs.readFileSync(path)
      await db.put('a', 1)
      make(path, older)
      // A version store may notice at once, when it reads a page.
      await db.put('b', 2).catch((error) => t.match([recovery, error.message], ['shadow', cause]))
      await t.rejects(db.flush(), { code: 'PACT_OUTCOME_UNKNOWN', message: cause })
      await t.rejects(db.close(), { code: 'PACT_OUTCOME_UNKNOWN', message: cause })
    }
  })

  t.test(`${recovery}: a file put back during a checkpoint is not superseded`, async (t) => {
    const { db, disk, directory } = await faultyStore(t, { recovery })
    await db.put('a', 1)
    const path = newestFile(directory)
    const older = fs.readFileSync(path)
    await db.put('a', 2)
    const sync = disk.hold('sync', /\.tmp$/)
    const checkpoint = db.checkpoint()
    await sync.reached
    fs.writeFileSync(path, older)
    sync.release()
    await t.rejects(checkpoint, { message: /overwritten/ })
    await db.close()
    t.strictSame(contents((await openIn(t, directory, { recovery })).db), { a: 1 })
  })

  t.test(`${recovery}: a checkpoint whose new file was changed fails with no loss`, async (t) => {
    for (const name of ['renamed over', 'removed', 'truncated']) {
      for (const mirror of [undefined, newDirectory()]) {
        const { db, disk, directory } = await faultyStore(t, { recovery, mirror })
        await putAll(db, numbered(100))
        const sync = disk.hold('sync', /\.tmp$/)
        const checkpoint = db.checkpoint()
        await sync.reached
        const harmed = mirror ?? directory
        const unfinished = fs.readdirSync(harmed).find((name) => name.endsWith('.tmp'))
        CHANGES[name].make(join(harmed, unfinished))
        sync.release()
        await t.rejects(checkpoint, { code: 'PACT_IO', message: CHANGES[name].cause })
        await db.put('z', 1)
        await db.close()
        const reopened = await openIn(t, directory, { recovery, mirror })
        t.strictSame(contents(reopened.db), { ...numbered(100), z: 1 })
      }
    }
  })

  t.test(`${recovery}: a backup saves what the removed file held`, async (t) => {
    const { db, directory } = await busyStore(t, { recovery })
    fs.rmSync(directory, { recursive: true })
    await t.rejects(db.put('after', 1))
    const rescued = newDirectory()
    await db.backup(rescued)
    t.equal((await openIn(t, rescued, { recovery })).db.size, 25)
  })

  t.test(
    `${recovery}: a file that is only read, linked or touched is still the store's`,
    async (t) => {
      const { db, directory, path } = await busyStore(t, { recovery })
      fs.linkSync(path, join(newDirectory(), 'link'))
      fs.utimesSync(path, 1, 1)
      fs.chmodSync(path, 0o600)
      fs.writeFileSync(join(directory, 'notes.txt'), '')
      await t.resolves(db.put('after', 1))
    },
  )

  t.test(`${recovery}: PactLevel refuses too`, async (t) => {
    for (const sync of [true, false]) {
      const directory = newDirectory()
      const db = new PactLevel(directory, { recovery })
      await db.put('a', '1', { sync: true })
      CHANGES['renamed over'].make(newestFile(directory))
      block(2)
      const error = await db.put('b', '2', { sync }).catch((error) => error)
      t.match(error?.message, /was replaced by another file/)
      await db.close()
    }
  })
}

for (const name of ['renamed over', 'removed', 'truncated']) {
  t.test(`shadow: no commit builds on an older file that was ${name}`, async (t) => {
    const { db, directory } = await smallShadowStore(t)
    await putAll(db, numbered(400))
    await db.put('z', 1)
    const files = dataFiles(directory)
    t.ok(files.length > 1)
    CHANGES[name].make(files[0])
    block(30)
    await t.rejects(db.put('z', 2), { code: 'PACT_IO', message: CHANGES[name].cause })
  })
}

t.test('log: a checkpoint notices a gap in the middle of its new file', async (t) => {
  const { db, disk, directory } = await faultyStore(t, { recovery: 'log' })
  await putAll(db, numbered(3000))
  let writes = 0
  disk.intercept = ({ method, path }, proceed) => {
    // Later writes make the file as long as it should be.
    if (method === 'write' && path.endsWith('.log.tmp') && ++writes === 3) fs.truncateSync(path, 70)
    return proceed()
  }
  await t.rejects(db.checkpoint(), { message: /with no loss.*cut short or overwritten/ })
  await db.close()
  t.strictSame(contents((await openIn(t, directory, { recovery: 'log' })).db), numbered(3000))
})
