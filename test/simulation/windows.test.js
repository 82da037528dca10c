import t from 'tap'
import { openStore } from '../../dist/store/open-store.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { systemError } from '../support/faulty-disk.js'
import { randomSource, SEED } from '../support/seeds.js'
import { contents, numbered, putAll } from '../support/stores.js'
import { WindowsRules } from '../support/windows-rules.js'
import { dataFilesIn, newMachine } from './machine.js'
import { DIRECTORIES } from './set-ups.js'

const [DIRECTORY] = DIRECTORIES

function onWindows(name, test) {
  t.test(`${name} (seed ${SEED})`, (t) => {
    const machine = newMachine(SEED, { windows: new WindowsRules() })
    return machine.clock.run(test(t, machine))
  })
}

for (const recovery of ['log', 'shadow']) {
  for (const mirror of [undefined, DIRECTORIES[1]]) {
    const setUp = mirror ? `${recovery}+mirror` : recovery

    onWindows(
      `${setUp}: a removed file that is still open is in nobody's way`,
      async (t, machine) => {
        const open = (options) => openStore(machine, DIRECTORY, { recovery, mirror, ...options })
        const db = await open()
        await putAll(db, numbered(30))
        // So does a reader, a snapshot or a virus scanner.
        const [oldest] = dataFilesIn(machine, DIRECTORY)
        await machine.disk.open(oldest, 'read')
        for (let i = 0; i < 3; i++) await db.checkpoint()
        t.ok((await machine.disk.list(DIRECTORY)).some((name) => oldest.endsWith(name)))
        t.ok(
          dataFilesIn(machine, DIRECTORY).length <= (recovery === 'log' ? 1 : 2),
          'later files go',
        )

        const reader = await open({ readOnly: true })
        t.strictSame(contents(reader), numbered(30))
        await reader.close()
        t.match(await salvageStore(machine, DIRECTORY, '/rescued'), {
          objects: 30,
          consistent: true,
        })
        await db.close()
        const again = await open()
        t.strictSame(contents(again), numbered(30))
        await again.close()
      },
    )
  }

  t.test(`${recovery}: what a reader has shown outlasts a power loss`, async (t) => {
    const writer = newMachine(SEED)
    const killedBeforeSync = async () => {
      const db = await openStore(writer, DIRECTORY, { recovery, durability: 'relaxed' })
      await db.put('a', 1)
      const storage = writer.storage.afterKill()
      await db.close()
      return storage
    }
    const read = (storage) => {
      const machine = newMachine(SEED, { storage, windows: new WindowsRules() })
      const options = { readOnly: true, onWarning: () => undefined }
      return machine.clock.run(openStore(machine, DIRECTORY, options).then(contents))
    }
    const storage = await writer.clock.run(killedBeforeSync())
    t.strictSame(await read(storage), { a: 1 })
    for (let seed = 0; seed < 8; seed++) {
      t.strictSame(await read(storage.afterPowerLoss(randomSource(seed))), { a: 1 })
    }
  })
}

onWindows('a version file that is needed and refused is not called missing', async (t, machine) => {
  const db = await openStore(machine, DIRECTORY, { recovery: 'shadow' })
  await putAll(db, numbered(200))
  await db.put('z', 1)
  await db.close()
  const [oldest] = dataFilesIn(machine, DIRECTORY)
  const open = machine.disk.open.bind(machine.disk)
  machine.disk.open = (path, mode) =>
    path === oldest ? Promise.reject(systemError('EPERM')) : open(path, mode)
  await t.rejects(openStore(machine, DIRECTORY), { code: 'PACT_IO', message: /EPERM/ })
})
