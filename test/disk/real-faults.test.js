import { spawnSync } from 'node:child_process'
import t from 'tap'
import { startChild } from '../support/children.js'
import { contents, newDirectory, openIn } from '../support/stores.js'

/** The reason to skip a test, if the command that it needs does not work here. */
function unless(words, advice) {
  return spawnSync(words[0], words.slice(1)).status !== 0 && advice
}

/** A megabyte of disk that only the command and its children can see. */
function onSmallDisk(directory) {
  return [
    'unshare',
    '-rm',
    'sh',
    '-c',
    'mount -t tmpfs -o size=1m none "$0" && exec "$@"',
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
