import t from 'tap'
import { startChild } from '../support/children.js'
import { faultyStore, systemError } from '../support/faulty-disk.js'
import { afterCrash, contents, newDirectory } from '../support/stores.js'

async function checkpointWithFewDescriptors({ open, say }, directory, options, free) {
  const { closeSync, openSync } = await import('node:fs')
  const db = await open(directory, { ...options, onWarning: () => undefined })
  await db.put('before', 1)
  const taken = []
  try {
    for (;;) taken.push(openSync('/dev/null'))
  } catch {
    for (const fd of taken.splice(0, free)) closeSync(fd)
  }
  await db.checkpoint().catch(() => undefined)
  for (const fd of taken) closeSync(fd)
  say((await db.put('after', 2).catch((error) => error.message)) ?? 'written')
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: writes go on after a checkpoint with few file descriptors`, async (t) => {
    const cases = [
      [1, {}],
      [2, { mirror: newDirectory() }],
      [3, { mirror: newDirectory() }],
    ]
    for (const [free, options] of cases) {
      const directory = newDirectory()
      const args = [directory, { recovery, ...options }, free]
      const child = startChild(t, checkpointWithFewDescriptors, args, { shell: 'ulimit -n 512' })
      t.strictSame(await child.rest(), ['written'])
      const { db } = await afterCrash(t, directory, { recovery })
      t.strictSame(contents(db), { after: 2, before: 1 })
    }
  })

  for (const code of ['EMFILE', 'ENOMEM', 'ENOSPC']) {
    t.test(
      `${recovery}: ${code} from any step of a checkpoint on is over when it ends`,
      async (t) => {
        // A failed sync is never over, but a directory that cannot be opened has not been synced.
        const canFail = ({ method }) =>
          code === 'EMFILE'
            ? ['open', 'list', 'syncDirectory'].includes(method)
            : !['sync', 'truncate', 'close'].includes(method)
        for (let first = 0, isReached = true; isReached; first++) {
          const { db, disk, directory } = await faultyStore(t, { recovery })
          await db.put('before', 1)
          let count = 0
          disk.intercept = (call, proceed) => {
            if (!canFail(call) || count++ < first) return proceed()
            // A write that may have landed must be read back, and cut off.
            if (call.method === 'read') return proceed()
            throw Object.assign(
              systemError(code),
              call.method === 'syncDirectory' && { syscall: 'open' },
            )
          }
          await db.checkpoint().catch(() => undefined)
          isReached = count > first
          const during = await db.put('during', 2).then(
            () => ({ during: 2 }),
            (error) => void t.equal(error.code, 'PACT_IO'),
          )
          disk.intercept = (_, proceed) => proceed()
          await db.put('after', 3)
          const crashed = await afterCrash(t, directory, { recovery })
          t.strictSame(
            contents(crashed.db),
            { after: 3, before: 1, ...during },
            `from call ${first}`,
          )
          await db.checkpoint()
        }
      },
    )
  }
}
