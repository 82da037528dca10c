// An owner and its followers in one process, on real files. follow-model.test.js mixes the ordinary
// events at random, and this file has the faults and the rare ones.
import {
  cpSync,
  existsSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { open, verify } from 'pactdb'
import t from 'tap'
import { destroyStore, system } from '../../dist/engine/index.js'
import { until } from '../support/async.js'
import { systemError } from '../support/faulty-disk.js'
import { newFollower, newOwner } from '../support/followers.js'
import { removedOpenFiles } from '../support/open-files.js'
import {
  contents,
  dataFiles,
  fileNames,
  newDirectory,
  newestFile,
  openIn,
} from '../support/stores.js'

const PUBLISHED = 'pact.published'
const DATA = /\.(log|versions)$/
const REBOOTED = { bootId: async () => 'another boot' }
const KEYS = [1, 2].map((byte) => Buffer.alloc(32, byte))

const nextTurn = () => new Promise(setImmediate)

/** Changes one byte of a text that lies in the newest data file, wherever it is there. */
function damage(directory, text) {
  const path = newestFile(directory)
  const bytes = readFileSync(path)
  for (let at; (at = bytes.indexOf(text)) >= 0;) bytes[at] ^= 1
  writeFileSync(path, bytes)
}

for (const recovery of ['log', 'shadow']) {
  const test = (name, body) => t.test(`'${recovery}': ${name}`, body)

  /** An owner that has put `a`, and a follower that has loaded it. */
  const start = async (t, options) => {
    const directory = newDirectory()
    const owner = await newOwner(t, directory, { recovery, ...options })
    await owner.put('a', 1)
    const published = join(directory, PUBLISHED)
    return { directory, published, owner, view: await newFollower(t, directory, options) }
  }

  test('a commit that is written and not yet synced is neither loaded nor followed', async (t) => {
    const { directory, owner, view } = await start(t)
    const sync = owner.disk.hold('sync', DATA)
    const putting = owner.put('b', 2)
    await sync.reached
    const late = await newFollower(t, directory)
    t.same([view.read(), late.read()], [{ a: 1 }, { a: 1 }])
    sync.release()
    await putting
    t.same(late.read(), { a: 1, b: 2 })
    t.same(late.heard, [{ b: 2 }])
  })

  test('a failed write that landed whole is never shown', async (t) => {
    const { owner, view } = await start(t)
    const seen = []
    owner.disk.intercept = async ({ method, args }, proceed) => {
      const result = await proceed()
      if (method !== 'write' || !args[0].includes('refused')) return result
      seen.push(view.read())
      throw systemError('EIO')
    }
    await t.rejects(owner.put('b', 'refused'), { code: 'PACT_IO' })
    await owner.put('c', 3)
    t.same([seen, view.read(), view.heard], [[{ a: 1 }], { a: 1, c: 3 }, [{ c: 3 }]])
  })

  test('a failed publication halts the owner, and its successor publishes the commit', async (t) => {
    const { directory, owner, view } = await start(t)
    let writes = 0
    owner.disk.intercept = ({ method, name, args }, proceed) => {
      if (method !== 'write' || name !== PUBLISHED) return proceed()
      return writes++ === 0
        ? proceed(args[0].subarray(0, 12), args[1])
        : Promise.reject(systemError('EIO'))
    }
    await t.rejects(owner.put('b', 2), { code: 'PACT_OUTCOME_UNKNOWN' })
    await t.rejects(owner.put('c', 3), { code: 'PACT_IO' })
    t.same([view.read(), (await newFollower(t, directory)).read()], [{ a: 1 }, { a: 1 }])
    await owner.kill()
    await newOwner(t, directory)
    t.same([view.read(), view.heard], [{ a: 1, b: 2 }, [{ b: 2 }]])
  })

  test('a relaxed commit that a recovery has lost is taken back, with a gap', async (t) => {
    const { directory, owner, view } = await start(t, { durability: 'relaxed' })
    const before = readFileSync(newestFile(directory))
    await owner.put('b', 2)
    t.same(view.read(), { a: 1, b: 2 })
    await owner.kill()
    writeFileSync(newestFile(directory), before)
    const next = await newOwner(t, directory)
    await next.put('c', 3)
    await next.put('d', 4)
    t.same([view.read(), view.heard], [{ a: 1, c: 3, d: 4 }, [{ b: 2 }, 'gap']])
  })

  test('commits keep their borders, however much they overwrite', async (t) => {
    const { owner, view } = await start(t)
    const values = ['x', 'y', 'z'].map((letter) => letter.repeat(70_000))
    await Promise.all(values.map((value) => owner.put('a', value)))
    view.read()
    t.same(
      view.heard,
      values.map((a) => ({ a })),
    )
  })

  test('a stopped follower crosses one checkpoint, and many with a gap', async (t) => {
    const { directory, owner, view } = await start(t)
    const snapshot = view.follower.objects.snapshot()
    await owner.put('b', 2)
    await owner.engine.checkpoint()
    await owner.put('c', 3)
    t.same([view.read(), view.heard.splice(0)], [{ a: 1, b: 2, c: 3 }, [{ b: 2 }, { c: 3 }]])
    for (let i = 0; i < 3; i++) await owner.engine.checkpoint()
    t.same([view.read(), view.heard], [{ a: 1, b: 2, c: 3 }, []], 'no commit, and so no gap')
    for (let a = 2; a <= 4; a++) await owner.put('a', a).then(() => owner.engine.checkpoint())
    t.same([view.read(), view.heard], [{ a: 4, b: 2, c: 3 }, [{ a: 2 }, 'gap']])
    t.same(view.contentsOf(snapshot), { a: 1 })
    snapshot.release?.()
    await owner.engine.checkpoint()
    await owner.engine.close()
    view.tick()
    await nextTurn()
    if (process.platform === 'linux') t.same(removedOpenFiles(directory), [], 'the timer lets go')
  })

  test('a busy follower crosses many automatic checkpoints, whose files go soon', async (t) => {
    const { directory, owner, view } = await start(t)
    const large = 'x'.repeat(recovery === 'log' ? 1 << 20 : 1 << 13)
    const checkpointThrice = async () => {
      const goal = owner.engine.stats().checkpoints + 3
      let puts = 0
      for (; owner.engine.stats().checkpoints < goal; puts++) await owner.put('a', large)
      return puts
    }
    const puts = await checkpointThrice()
    view.read()
    t.same([view.heard.length, view.heard.includes('gap')], [puts, false])
    const [oldest] = dataFiles(directory)
    await until(() => (owner.tick(), !existsSync(oldest)))
    for (const end of ['checkpoint', 'close']) {
      await checkpointThrice()
      const [kept] = dataFiles(directory)
      await owner.engine[end]()
      t.notOk(existsSync(kept), `${end} removes them at once`)
    }
  })

  test('superseded files stay if another program has changed the directory', async (t) => {
    const { directory, owner } = await start(t)
    const large = 'x'.repeat(recovery === 'log' ? 1 << 20 : 1 << 13)
    while (owner.engine.stats().checkpoints < 2) await owner.put('a', large)
    const [oldest] = dataFiles(directory)
    rmSync(join(directory, PUBLISHED))
    await owner.engine.close()
    t.match(oldest, /000001/)
    t.ok(existsSync(oldest))
  })

  test('refresh moves once in each callback of the event loop', async (t) => {
    const { owner, view } = await start(t)
    let reads = 0
    view.disk.interceptRead = (proceed) => (reads++, proceed())
    view.follower.refresh()
    await Promise.resolve()
    view.follower.refresh()
    t.equal(reads, 1)
    await owner.put('b', 2)
    view.follower.refresh()
    t.same(view.contentsOf(view.follower.objects), { a: 1, b: 2 })
  })

  test('a follower that cannot read throws, warns once, and tries again', async (t) => {
    const { owner, view } = await start(t)
    await owner.engine.checkpoint()
    await owner.put('b', 2)
    view.disk.interceptOpen = () => {
      throw systemError('EMFILE')
    }
    for (let i = 0; i < 2; i++) t.throws(() => view.follower.refresh(), { code: 'PACT_IO' })
    for (let i = 0; i < 25; i++) view.tick()
    t.same(view.warnings, ['PACT_FOLLOW_FAILED'])
    view.disk.interceptOpen = (proceed) => proceed()
    t.same([view.read(), view.heard], [{ a: 1, b: 2 }, ['gap']])
  })

  test('after a power loss, a published file that is behind, ahead or torn is passed over', async (t) => {
    const { directory, published, owner } = await start(t, { durability: 'relaxed' })
    const [behind, data] = [published, newestFile(directory)].map((path) => readFileSync(path))
    await owner.put('b', 2)
    await owner.kill()
    const ahead = readFileSync(published)
    for (const bytes of [behind, Buffer.alloc(ahead.length, 1), ahead.subarray(0, 9)]) {
      writeFileSync(published, bytes)
      t.same((await newFollower(t, directory, {}, REBOOTED)).read(), { a: 1, b: 2 })
    }
    writeFileSync(published, ahead)
    writeFileSync(newestFile(directory), data)
    const views = [await newFollower(t, directory), await newFollower(t, directory, {}, REBOOTED)]
    await (await newOwner(t, directory)).put('c', 3)
    for (const view of views) t.same([view.read(), view.heard], [{ a: 1, c: 3 }, [{ c: 3 }]])
  })

  test('a view of a store that was never shared follows the first owner', async (t) => {
    const directory = newDirectory()
    const plain = await newOwner(t, directory, { recovery, publishes: false })
    await plain.put('a', 1)
    await plain.put('torn', 2)
    await plain.kill()
    truncateSync(newestFile(directory), readFileSync(newestFile(directory)).lastIndexOf('torn'))
    // Under 'shadow' a root slot names the last commit, which a crash in its write would not have left.
    if (recovery === 'shadow') {
      const bytes = readFileSync(newestFile(directory))
      const newer = bytes.readUIntLE(4100, 6) > bytes.readUIntLE(8196, 6) ? 4096 : 8192
      writeFileSync(newestFile(directory), bytes.fill(0, newer, newer + 4096))
    }
    const view = await newFollower(t, directory)
    t.same(view.read(), { a: 1 })
    t.notOk(existsSync(join(directory, PUBLISHED)))
    await (await newOwner(t, directory)).put('b', 2)
    t.same([view.read(), view.heard], [{ a: 1, b: 2 }, [{ b: 2 }]])
  })

  test('beside a writer without shared, reads throw from its first commit until it closes', async (t) => {
    const { directory, published, owner, view } = await start(t)
    await owner.engine.close()
    for (const b of [2, 3]) {
      const before = view.read()
      const plain = await newOwner(t, directory, { publishes: false })
      t.same([existsSync(published), view.read()], [false, before])
      await plain.put('b', b)
      t.throws(view.read, { code: 'PACT_LOCKED', message: /shared/ })
      if (b === 3) await plain.engine.checkpoint()
      t.throws(view.read, { code: 'PACT_LOCKED' })
      await plain.engine.close()
      t.same(view.read(), { a: 1, b })
      t.same(view.heard.splice(0), [recovery === 'log' ? { b } : 'gap'])
    }
    await (await newOwner(t, directory)).put('c', 4)
    t.same([view.read(), view.heard], [{ a: 1, b: 3, c: 4 }, [{ c: 4 }]])
  })

  test('a view of format 1 follows through the upgrade', async (t) => {
    const directory = newDirectory()
    cpSync(new URL(`../../fixtures/${recovery}-v1`, import.meta.url), directory, {
      recursive: true,
    })
    const view = await newFollower(t, directory)
    const { size } = view.follower.objects
    await (await newOwner(t, directory)).put('new', 1)
    t.same([view.read().new, view.follower.objects.size, view.heard], [1, size + 1, [{ new: 1 }]])
  })

  test('a rotation is followed with both keys, and refused without the new one', async (t) => {
    const { directory, owner, view } = await start(t, { encryption: { key: KEYS[0] } })
    const encryption = { key: KEYS[1], previous: [KEYS[0]] }
    const ready = await newFollower(t, directory, { encryption })
    await t.rejects(newFollower(t, directory), { code: 'PACT_WRONG_KEY' })
    await owner.engine.close()
    const next = await newOwner(t, directory, { encryption })
    await next.engine.checkpoint()
    await next.put('b', 2)
    t.same([ready.read(), ready.heard], [{ a: 1, b: 2 }, [{ b: 2 }]])
    t.throws(view.read, { code: 'PACT_WRONG_KEY' })
  })

  test('damage is read from the mirror, and is reported without one', async (t) => {
    const mirror = newDirectory()
    const { directory, owner, view } = await start(t, { mirror })
    const alone = await newFollower(t, directory)
    await owner.put('b', 'precious')
    damage(directory, 'precious')
    for (const { read, warnings } of [view, await newFollower(t, directory, { mirror })])
      t.same([read(), warnings], [{ a: 1, b: 'precious' }, ['PACT_MIRROR_DAMAGED']])
    t.same(view.heard, [{ b: 'precious' }])
    t.throws(alone.read, { code: 'PACT_CORRUPT' })
    await owner.engine.close()
    await (await newOwner(t, directory, { mirror, publishes: false })).engine.close()
    t.notOk([directory, mirror].flatMap(fileNames).includes(PUBLISHED))
  })

  test('a follower syncs only relaxed commits, and never retries a failed sync', async (t) => {
    const syncsOf = ({ disk }) => disk.calls.filter((call) => call.startsWith('sync')).length
    const strict = await start(t)
    await strict.view.follower.sync()
    t.equal(syncsOf(strict.view), 0)
    const { owner, view } = await start(t, { durability: 'relaxed' })
    await Promise.all([view.follower.sync(), view.follower.sync()])
    t.equal(syncsOf(view), 1)
    await owner.put('b', 2)
    view.read()
    view.disk.fail('sync', 'EIO')
    for (let i = 0; i < 2; i++)
      await t.rejects(view.follower.sync(), { code: 'PACT_OUTCOME_UNKNOWN' })
    t.equal(syncsOf(view), 2)
  })

  test('an owner that loses its published file halts, and followers find the next one', async (t) => {
    const { directory, published, owner, view } = await start(t)
    t.equal(statSync(published).mode, statSync(newestFile(directory)).mode)
    rmSync(published)
    await t.rejects(owner.engine.checkpoint(), { code: 'PACT_IO', message: /pact\.published/ })
    await owner.kill()
    await (await newOwner(t, directory)).put('b', 2)
    view.tick()
    t.same(view.heard, [{ b: 2 }])
  })

  test('a backup has no published file, and a destroyed store cannot be read', async (t) => {
    const { directory, owner, view } = await start(t)
    const copy = newDirectory()
    await view.follower.backup(copy)
    t.notOk(fileNames(copy).includes(PUBLISHED))
    t.same(contents((await openIn(t, copy, { recovery })).db), { a: 1 })
    t.same(await verify(directory), { ok: true, problems: [] })
    await owner.engine.close()
    await destroyStore(system, directory)
    t.notOk(existsSync(directory))
    t.throws(view.read, { code: 'PACT_IO' })
    await t.rejects(newFollower(t, directory), { code: 'PACT_NOT_A_STORE' })
    await newOwner(t, directory, { recovery })
    t.throws(view.read, { code: 'PACT_IO', message: /no longer holds/ })
  })

  test('a published file alone is no store, and misleads no follower of a new one', async (t) => {
    const { directory, published, owner } = await start(t)
    await owner.engine.close()
    for (const path of [...dataFiles(directory), join(directory, 'pact.seal')]) rmSync(path)
    await t.rejects(newFollower(t, directory), { code: 'PACT_NOT_A_STORE' })
    const source = await open(newDirectory())
    await source.put('b', 2)
    await source.backup(directory).finally(() => source.close())
    t.same([existsSync(published), (await newFollower(t, directory)).read()], [true, { b: 2 }])
    await t.rejects(newFollower(t, directory, { recovery: 'shadow' }), { code: 'PACT_FORMAT' })
  })

  test('a snapshot outlives a follower that is closed with keepForSnapshots', async (t) => {
    const { view } = await start(t)
    const snapshot = view.follower.objects.snapshot()
    await view.follower.close({ keepForSnapshots: new Set() })
    t.same(view.contentsOf(snapshot), { a: 1 })
    snapshot.release?.()
  })
}

for (const recovery of ['log', 'shadow']) {
  t.test(
    `${recovery}: a commit that the disk lost before its sync is not called damage`,
    async (t) => {
      const directory = newDirectory()
      const owner = await newOwner(t, directory, { recovery, durability: 'relaxed' })
      await owner.put('a', 'synced')
      await owner.engine.flush()
      const { read } = await newFollower(t, directory)
      owner.disk.fail('sync', 'EIO', { count: Infinity })
      await owner.put('b', 'never synced')
      await owner.kill()
      const path = newestFile(directory)
      const bytes = readFileSync(path)
      for (let at; (at = bytes.indexOf('never')) >= 0;) bytes[at] = 0
      writeFileSync(path, bytes)
      t.throws(read, { code: 'PACT_IO', message: /not yet synced/ })
    },
  )
}

t.test('a log that ends within a frame which was never synced is not called damaged', async (t) => {
  const directory = newDirectory()
  const owner = await newOwner(t, directory, { durability: 'relaxed' })
  await owner.put('a', 'synced')
  await owner.engine.flush()
  const { read, follower } = await newFollower(t, directory)
  await follower.sync()
  owner.disk.fail('sync', 'EIO', { count: Infinity })
  await owner.put('b', 'never synced')
  await owner.kill()
  const path = newestFile(directory)
  truncateSync(path, readFileSync(path).indexOf('never'))
  t.throws(read, { code: 'PACT_IO', message: /not yet synced/ })
})

t.test('a follower that loads anew heeds the failed sync of its old descriptor', async (t) => {
  const directory = newDirectory()
  const owner = await newOwner(t, directory, { durability: 'relaxed' })
  await owner.put('a', 1)
  const { read, follower, disk } = await newFollower(t, directory)
  await owner.put('a', 2)
  let [reads, hasReopened] = [0, false]
  // The first read is of the publication, and the others fail until the log is opened again.
  disk.interceptRead = (proceed) => {
    if (reads++ > 0 && !hasReopened) throw systemError('EIO')
    return proceed()
  }
  disk.interceptOpen = (proceed, name) => ((hasReopened ||= DATA.test(name)), proceed())
  disk.calls = []
  disk.fail('sync', 'EIO')
  t.strictSame(read(), { a: 2 })
  await until(() => disk.calls.some((call) => call.startsWith('sync ')))
  await t.rejects(follower.sync(), { code: 'PACT_OUTCOME_UNKNOWN' })
})
