import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Level } from 'level'
import { open } from 'pactdb'
import { prepareIn } from '../cli/support.js'
import { newDirectory } from '../support/stores.js'
import { ROOT } from './pages.js'

/** Options for a child process, without the test runner's loaders and colours. */
export const PLAIN = {
  env: { PATH: `${dirname(process.execPath)}:${process.env.PATH}` },
  encoding: 'utf8',
  stdio: 'pipe',
  timeout: 60_000,
}

/** An empty folder in which `pactdb` can be imported, and the packages that the guides install. */
export function newProject() {
  const project = newDirectory()
  mkdirSync(join(project, 'node_modules'))
  symlinkSync(ROOT, join(project, 'node_modules/pactdb'))
  for (const name of ['keyv', 'zod']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(project, 'node_modules', name))
  }
  return project
}

/** A folder with the files that the guides' commands speak of. */
export async function newWorkplace() {
  const folder = newDirectory()
  const db = await open(join(folder, 'data'))
  await db.put('greeting', 'hello')
  await prepareIn(db, 'order-17', { 'seat:12A': 'taken' })
  await db.close()
  for (const name of ['leveldb', 'old-leveldb']) {
    const level = new Level(join(folder, name))
    await level.put('from', 'level')
    await level.close()
  }
  writeFileSync(join(folder, 'users.json'), '[{"id":"alice"}]')
  writeFileSync(join(folder, 'seats.json'), '[{"show":1,"seat":"12A"}]')
  writeFileSync(join(folder, 'prices.csv'), 'sku,price\nA1,9.5\n')
  writeFileSync(join(folder, 'orders.csv'), 'id;total;paid;at\n1;9,5;yes;4.3.2026 9:30\n')
  writeFileSync(join(folder, 'db.json'), '{"posts":[{"id":1}]}')
  writeFileSync(join(folder, 'firebase.json'), '{"users":{"-Nx1":{"name":"Ada"}}}')
  writeFileSync(join(folder, 'users.db'), '{"_id":"bob"}\n{"$$indexCreated":{}}\n')
  return folder
}
