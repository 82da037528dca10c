import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { open, salvage } from 'pactdb'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { contents, newDirectory, openIn } from '../support/stores.js'

const FOLDERS = ['.stfolder', '@eaDir', '#recycle', '.Trash-1000', '$Recycle.Bin', '.snapshot']
const FILES = ['._.DS_Store', '._pact-000001.log', 'Desktop.ini', '.nfs00000000012c5e1a00000003']

function newVolume() {
  const directory = newDirectory()
  for (const name of FOLDERS) mkdirSync(join(directory, name))
  for (const name of FILES) writeFileSync(join(directory, name), 'theirs')
  return directory
}

t.test('a store, its mirror and its copies are made beside clutter, and leave it', async (t) => {
  const [directory, mirror, backup, salvaged, level] = Array.from({ length: 5 }, newVolume)
  const { db } = await openIn(t, directory, { mirror })
  await db.put('k', 1)
  await db.checkpoint()
  await db.backup(backup)
  await db.close()
  await salvage(directory, salvaged)
  for (const copy of [directory, mirror, backup, salvaged]) {
    t.strictSame(contents((await openIn(t, copy, { recovery: undefined })).db), { k: 1 })
  }

  const adapter = new PactLevel(level)
  await adapter.put('k', 'v')
  await adapter.close()
  for (const place of [directory, mirror, backup, salvaged, level]) {
    const others = readdirSync(place).filter((name) => !name.startsWith('pact'))
    t.strictSame(others.sort(), [...FOLDERS, ...FILES].sort())
  }
})

t.test("somebody's own files are still refused, hidden or not", async (t) => {
  for (const name of ['.env', '.git', '.bashrc', '_notes', 'stfolder', '.nfs-notes', '@home']) {
    const directory = newVolume()
    writeFileSync(join(directory, name), '')
    await t.rejects(open(directory), { code: 'PACT_NOT_A_STORE', message: `holds "${name}"` })
  }
})
