import { spawnSync } from 'node:child_process'
import t from 'tap'
import { ENTRY } from '../support/children.js'
import { newDirectory } from '../support/stores.js'

const FAKES = {
  'node:test': `(await import('node:test')).mock.timers.enable()`,
  // What Jest and Vitest do by default: Sinon's fakes, which take the place of these too.
  'fakes of the next tick and the steady clock': `
    const { createRequire } = await import('node:module')
    const timers = createRequire(process.execPath)('node:timers')
    const fake = (result) => Object.assign(() => result, { clock: {} })
    for (const name of ['setTimeout', 'setInterval', 'setImmediate'])
      globalThis[name] = timers[name] = fake({ ref() {}, unref() { return this } })
    process.nextTick = fake()
    performance.now = fake(0)`,
}

/** It needs a turn of the loop, the end of the microtasks, a timeout, and a timer that it outlives. */
const program = (directory, recovery) => `
  const db = await open(${JSON.stringify(directory)}, { recovery: '${recovery}', durability: 'relaxed' })
  await db.put('n', 0)
  await Promise.all(Array.from({ length: 300 }, () => db.transaction((tx) => tx.update('n', (n) => n + 1))))
  const holder = db.begin()
  await holder.put('held', 1)
  const late = await db.transaction((tx) => tx.put('held', 2), { timeout: 20 }).catch((error) => error.code)
  await holder.commit()
  await db.checkpoint()
  const n = db.get('n')
  await db.close()
  writeSync(1, JSON.stringify([n, late]))`

for (const [name, fake] of Object.entries(FAKES)) {
  for (const [order, recovery] of [
    ['before', 'log'],
    ['before', 'shadow'],
    ['after', 'log'],
  ]) {
    t.test(`${recovery} works with ${name}, installed ${order} the import`, async (t) => {
      const load = `const { open } = await import(${JSON.stringify(ENTRY)})`
      const start = order === 'before' ? [fake, load] : [load, fake]
      const source = [
        `import { writeSync } from 'node:fs'`,
        ...start,
        program(newDirectory(), recovery),
      ].join(';\n')
      const env = { ...process.env, NODE_OPTIONS: '--no-warnings' }
      const { status, stdout, stderr } = spawnSync(
        process.execPath,
        ['--input-type=module', '-e', source],
        { env, encoding: 'utf8', timeout: 25_000 },
      )
      t.strictSame([status, stdout, stderr], [0, '[300,"PACT_TIMEOUT"]', ''])
    })
  }
}
