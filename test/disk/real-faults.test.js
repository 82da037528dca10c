import { spawnSync } from 'node:child_process'
import t from 'tap'
import { startChild } from '../support/children.js'
import { contents, newDirectory, openIn } from '../support/stores.js'

/** The reason to skip a test, if the command that it needs does not work here. */
function unless(words, advice) {
  return spawnSync(words[0], words.slice(1)).status !== 0 && advice
}

/** A disk that only the command and its children can see. */
function onSmallDisk(directory, size = '1m') {
  return [
    'unshare',
    '-rm',
    'sh',
    '-c',
    `mount -t tmpfs -o size=${size} none "$0" && exec "$@"`,
    directory,
  ]
}

const noNamespaces = unless([...onSmallDisk(newDirectory()), 'true'], 'needs Linux user namespaces')
t.test(
  'a real full disk fails commits and checkpoints, until there is room',
  { skip: noNamespaces },
  async (t) => {
    const main = async ({ open, say }, disk) => {
      const { readdirSync, rmSync, writeFileSync } = await import('node:fs')
      const codes = (error) => [error.code, error.cause.code]
      writeFileSync(`${disk}/filler`, Buffer.alloc(700_000))
      const db = await open(`${disk}/store`)
      let failure
      while (failure === undefined)
        failure = await db.put(`k${db.size}`, Buffer.alloc(30_000)).catch(codes)
      const fitted = db.size
      say([
        failure,
        await db.checkpoint().catch(codes),
        readdirSync(`${disk}/store`).some((name) => name.endsWith('.tmp')),
      ])
      rmSync(`${disk}/filler`)
      await db.put('after', 1)
      const again = await open(`${disk}/store`, { readOnly: true })
      say([again.size - fitted, again.get('after'), again.stats().recovery.bytesTrimmed])
    }
    const disk = newDirectory()
    const child = startChild(t, main, [disk], { through: onSmallDisk(disk) })
    t.strictSame(await child.next(), [['PACT_IO', 'ENOSPC'], ['PACT_IO', 'ENOSPC'], false])
    t.strictSame(await child.next(), [1, 1, 0])
  },
)

/** Fills the disk, and then takes the steps of docs/guide/damage.md. `keeps` of each ten objects stay. */
async function escapeFullDisk({ open, say }, disk, elsewhere, recovery, keeps) {
  const { rmSync, statfsSync, writeFileSync } = await import('node:fs')
  const reopen = (options) => open(`${disk}/store`, { recovery, onWarning() {}, ...options })
  writeFileSync(`${disk}/spare`, Buffer.alloc(6 * 2 ** 20))
  let db = await reopen({ durability: 'relaxed' })
  let failure
  while (failure === undefined)
    failure = await db.put(`k${db.size}`, Buffer.alloc(50_000)).catch((error) => error.cause.code)
  const fitted = db.size
  await db.close()

  const reader = await reopen({ readOnly: true })
  await reader.backup(elsewhere)
  await reader.close()

  rmSync(`${disk}/spare`)
  db = await reopen()
  await db.transaction(async (tx) => {
    for (let i = 0; i < fitted; i++) if (i % 10 >= keeps) await tx.delete(`k${i}`)
  })
  await db.checkpoint()
  await db.close()
  const { bavail, blocks } = statfsSync(disk)
  say({ failure, fitted, left: (await reopen()).size, isFreed: bavail / blocks > 0.5 })
}

// A log needs room for all that stays. A version store needs room only for a part of it.
for (const [recovery, keeps] of [
  ['log', 1],
  ['shadow', 5],
]) {
  t.test(`${recovery}: a store gets out of a full disk`, { skip: noNamespaces }, async (t) => {
    const [disk, elsewhere] = [newDirectory(), newDirectory()]
    const args = [disk, elsewhere, recovery, keeps]
    const child = startChild(t, escapeFullDisk, args, { through: onSmallDisk(disk, '32m') })
    const { fitted, left, ...rest } = await child.next()
    t.strictSame(rest, { failure: 'ENOSPC', isFreed: true })
    t.equal(left, Math.floor(fitted / 10) * keeps + Math.min(fitted % 10, keeps))
    t.equal((await openIn(t, elsewhere, { recovery })).db.size, fitted)
  })
}

/** The first sync is that of opening. strace counts for each thread, so the pool must have one. */
const FAILING_SYNCS = [
  'strace',
  '-f',
  '-qq',
  '-o',
  '/dev/null',
  '-e',
  'trace=fdatasync',
  '-e',
  'inject=fdatasync:error=EIO:when=2+',
]

const noStrace = unless([...FAILING_SYNCS, 'true'], 'needs strace')
t.test(
  'a real failed sync has an unknown outcome, and stops writes',
  { skip: noStrace },
  async (t) => {
    const { db, directory } = await openIn(t, newDirectory())
    await db.put('a', 0)
    await db.close()
    const main = async ({ open, say }, directory) => {
      const db = await open(directory)
      const put = (value) => db.put('a', value).catch((error) => [error.code, error.cause.code])
      say([await put(1), await put(2), db.get('a')])
      await db.close()
    }
    const child = startChild(t, main, [directory], {
      through: FAILING_SYNCS,
      env: { UV_THREADPOOL_SIZE: '1' },
    })
    t.strictSame(await child.next(), [['PACT_OUTCOME_UNKNOWN', 'EIO'], ['PACT_IO', 'EIO'], 0])
    t.equal(await child.exited, 0)
    t.strictSame(contents((await openIn(t, directory)).db), { a: 1 })
  },
)
