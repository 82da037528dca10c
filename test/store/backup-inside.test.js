import { rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { pactdb } from '../cli/support.js'
import { contents, newDirectory, newStore, openIn } from '../support/stores.js'

function linkTo(directory) {
  const link = join(newDirectory(), 'link')
  symlinkSync(directory, link)
  return link
}

for (const recovery of ['log', 'shadow']) {
  t.test(`a backup within a ${recovery} store or its mirror is made, with a warning`, async (t) => {
    const mirror = newDirectory()
    const { db, directory, warnings } = await newStore(t, { recovery, mirror })
    await db.put('a', 1)
    const inside = [
      directory,
      join(directory, 'backups'),
      mirror,
      linkTo(directory),
      linkTo(mirror),
    ]
    for (const [i, parent] of inside.entries()) {
      const target = join(parent, `copy-${i}`)
      await db.backup(target)
      const given = warnings.splice(0).map(({ code, message }) => [code, message.includes(target)])
      t.strictSame(given, [['PACT_BACKUP_INSIDE', true]])
      t.strictSame(contents((await openIn(t, target, { recovery })).db), { a: 1 })
    }

    const { code, stderr } = await pactdb(['backup', directory, join(mirror, 'by-command')])
    t.match({ code, stderr }, { code: 0, stderr: /warning: .* lies within/ })
  })
}

t.test('a store without its seal warns too', async (t) => {
  const { db, directory, warnings } = await newStore(t)
  rmSync(join(directory, 'pact.seal'))
  await db.backup(join(directory, 'copy'))
  t.match(warnings, [{ code: 'PACT_BACKUP_INSIDE' }])
})

t.test('a backup that only seems to lie inside gets no warning', async (t) => {
  const { db, directory, warnings } = await newStore(t)
  symlinkSync(newDirectory(), join(directory, 'elsewhere'))
  await db.backup(join(directory, 'elsewhere', 'copy'))
  await db.backup(`${directory}-copy`)
  t.strictSame(warnings, [])
})
