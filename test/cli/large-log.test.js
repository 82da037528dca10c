import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { open } from 'pactdb'
import t from 'tap'
import { times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { newDirectory, newestFile } from '../support/stores.js'
import { inShell, jsonLines, pactdb, prepareIn } from './support.js'

const MiB = 2 ** 20
/** Buffers lie outside the V8 heap, so only the system can limit them. Linux counts them as data. */
const LIMIT_MEMORY = `ulimit -d ${256 * 1024}`
const skip = process.platform !== 'linux' && 'only Linux counts mapped memory as data'

const keyOf = (i) => `k${String(i).padStart(4, '0')}`
const valueOf = (i, round) => ({ i, round, bytes: Buffer.alloc(MiB / 8, i + round) })

/** Keys below 2,560 hold 320 MiB: even ones in the checkpoint, and odd ones in the log after it. */
async function largeStore() {
  const directory = newDirectory()
  const db = await open(directory, { recovery: 'log', durability: 'relaxed' })
  const putEveryOther = async (first) => {
    for (let start = first; start < 128; start += 2) {
      const numbers = times(20, (n) => start + 128 * n)
      await Promise.all(numbers.map((i) => db.put(keyOf(i), valueOf(i, 0))))
    }
  }
  await putEveryOther(0)
  await db.checkpoint()
  await putEveryOther(1)
  await Promise.all([db.delete(keyOf(2)), db.delete(keyOf(3)), db.put(keyOf(4), valueOf(4, 1))])
  await prepareIn(db, 'T', { pending: 1 })
  await db.close()
  return directory
}

t.test('a log that does not fit in memory', { skip }, async (t) => {
  const directory = await largeStore()
  const before = statSync(newestFile(directory)).mtimeMs
  const limited = (words, ...args) => inShell(`${LIMIT_MEMORY}; ${words}`, [directory, ...args])
  const numbers = times(2560, (i) => i).filter((i) => i !== 2 && i !== 3)

  await t.test('is refused by open, which names the way out', async (t) => {
    const tryOpen = ({ open, say }, path) =>
      open(path, { recovery: 'log' }).catch(({ code, message }) => say({ code, message }))
    const child = startChild(t, tryOpen, [directory], { shell: LIMIT_MEMORY })
    t.match(await child.next(), { code: 'PACT_LIMIT', message: /pactdb convert/ })
  })

  for (const command of ['convert', 'backup']) {
    await t.test(`is copied whole by ${command}`, async (t) => {
      const parent = newDirectory()
      const into = join(parent, 'copy')
      const { stdout, stderr } = await limited(`pactdb ${command} "$1" "$2" --json`, into)
      t.equal(stderr, '')
      t.match(JSON.parse(stdout), { objects: numbers.length, inDoubt: 1 })
      t.strictSame(readdirSync(parent), ['copy'])
      const copy = await open(into)
      t.teardown(() => copy.close())
      const isWrong = (i) => !isDeepStrictEqual(copy.get(keyOf(i)), valueOf(i, i === 4 ? 1 : 0))
      t.strictSame([numbers.filter(isWrong), copy.size], [[], numbers.length])
      t.strictSame([await copy.commitPrepared('T'), copy.get('pending')], [true, 1])
    })
  }

  await t.test('is exported, by range too', async (t) => {
    const { stdout } = await limited('pactdb export "$1" --lte k0005 --reverse --limit 3')
    const found = jsonLines(stdout).map(({ key, value }) => `${key} ${value.round}`)
    t.strictSame(found, ['k0005 0', 'k0004 1', 'k0001 0'])
    t.equal(Number((await limited('pactdb export "$1" | wc -l')).stdout), numbers.length)
  })

  await t.test('is sorted in memory, with a warning, if there is no scratch space', async (t) => {
    const env = { TMPDIR: join(newDirectory(), 'missing') }
    const { stdout, stderr } = await pactdb(['export', directory, '--prefix', 'k0001'], { env })
    t.match([jsonLines(stdout).length, stderr], [1, /warning: .* set TMPDIR/])
  })

  t.equal(statSync(newestFile(directory)).mtimeMs, before)
})
