import t from 'tap'
import { openStore } from '../../dist/store/open-store.js'
import { systemError } from '../support/faulty-disk.js'
import { randomSource, SEED } from '../support/seeds.js'
import { contents, numbered, putAll } from '../support/stores.js'
import { dataFilesIn, newMachine } from './machine.js'
import { DIRECTORIES } from './set-ups.js'

// These schedules are too rare for the random simulation to be sure of meeting them.

const [DIRECTORY, MIRROR] = DIRECTORIES
const onWarning = () => undefined

/** What the store holds after each of several power losses, which keep different unsynced parts. */
async function* afterPowerLosses(storage, options, count) {
  const random = randomSource(SEED)
  for (let i = 0; i < count; i++) {
    const machine = newMachine(SEED, { storage: storage.afterPowerLoss(random) })
    yield machine.clock.run(openStore(machine, DIRECTORY, options).then(contents))
  }
}

/** `codeFor(directory)` may give the code with which its sync fails before it has any effect. */
function failDirectorySyncs({ disk }, codeFor) {
  const syncDirectory = disk.syncDirectory.bind(disk)
  disk.syncDirectory = (directory) => {
    const code = codeFor(directory)
    return code === undefined ? syncDirectory(directory) : Promise.reject(systemError(code))
  }
}

for (const recovery of ['log', 'shadow']) {
  for (const mirror of [undefined, MIRROR]) {
    const name = `${recovery}${mirror ? '+mirror' : ''}`
    const options = { recovery, mirror, onWarning }

    t.test(`${name}: a file that was given up does not come back (seed ${SEED})`, async (t) => {
      // The first failure follows the rename, the second the removal, and the rest refuse commits.
      for (const failures of [1, 2, 4]) {
        const machine = newMachine(SEED)
        const commitAfterCheckpoint = async () => {
          const db = await openStore(machine, DIRECTORY, options)
          await db.put('a', 1)
          let left = failures
          failDirectorySyncs(machine, (directory) =>
            directory === DIRECTORY && left-- > 0 ? 'EMFILE' : undefined,
          )
          await t.rejects(db.checkpoint(), { message: /with no loss/ })
          for (let i = 2; i < failures; i++) await t.rejects(db.put('b', 2), { code: 'PACT_IO' })
          await db.put('c', 3)
        }
        await machine.clock.run(commitAfterCheckpoint())
        for await (const found of afterPowerLosses(machine.storage, options, 16)) {
          t.strictSame(found, { a: 1, c: 3 })
        }
      }
    })
  }

  const options = { recovery, mirror: MIRROR, onWarning }

  t.test(`${recovery}: one copy's passing fault hides no failed sync of the other`, (t) => {
    const machine = newMachine(SEED)
    const main = async () => {
      const db = await openStore(machine, DIRECTORY, options)
      const codes = ['EMFILE', 'EIO']
      failDirectorySyncs(machine, () => codes.shift())
      await t.rejects(db.checkpoint(), { message: /writes must wait for a reopen/ })
      await t.rejects(db.put('a', 1), { code: 'PACT_IO' })
    }
    return machine.clock.run(main())
  })

  t.test(`${recovery}: a file's name is durable before the mirror gets its copy`, async (t) => {
    // The writer is killed when a new file has its name in one directory, and not yet durably.
    const writer = newMachine(SEED)
    let storage
    const killedAfterOneRename = async () => {
      const db = await openStore(writer, DIRECTORY, options)
      await db.put('a', 1)
      writer.disk.rename = async (from, to) => {
        if (storage !== undefined) throw systemError('EIO')
        writer.storage.changeName({ from, to, node: writer.storage.names.get(from) })
        storage = writer.storage.afterKill()
      }
      await t.rejects(db.checkpoint())
    }
    await writer.clock.run(killedAfterOneRename())

    const repairer = newMachine(SEED, { storage })
    const original = dataFilesIn(repairer, DIRECTORY).at(-1)
    const open = repairer.disk.open.bind(repairer.disk)
    let asCopyBegins
    repairer.disk.open = (path, mode) => {
      const isCopy = path === `${original.replace(DIRECTORY, MIRROR)}.tmp` && mode === 'create'
      if (isCopy) asCopyBegins ??= storage.afterKill()
      return open(path, mode)
    }
    await repairer.clock.run(openStore(repairer, DIRECTORY, options))
    const neverKeepsUnsynced = () => 1
    t.ok(asCopyBegins.afterPowerLoss(neverKeepsUnsynced).names.has(original))
  })
}

t.test('a page that a failing sync took is no damage, even before the sync reports', (t) => {
  const machine = newMachine(SEED)
  machine.sizes = { ...machine.sizes, cache: 1024, file: 1e6 }
  const main = async () => {
    const options = { recovery: 'shadow', durability: 'relaxed', onWarning }
    const db = await openStore(machine, DIRECTORY, options)
    const file = machine.storage.names.get(dataFilesIn(machine, DIRECTORY).at(-1))
    const synced = file.cached.length
    await putAll(db, numbered(100))
    file.change({ position: synced, data: Buffer.alloc(file.cached.length - synced) })
    t.throws(() => contents(db), { code: 'PACT_IO', message: /not yet synced/ })
  }
  return machine.clock.run(main())
})

t.test(
  'a power loss while history is being turned off leaves it shorter, with no hole',
  async (t) => {
    const history = { maxBytes: 16_000, directory: '/mnt/history' }
    const random = randomSource(SEED)
    let onMoment = () => undefined
    const machine = newMachine(SEED, { onMoment: () => onMoment() })
    const listings = []
    const filesIn = (storage) =>
      storage.list(history.directory).filter((name) => /^history-/.test(name))
    const main = async () => {
      const db = await openStore(machine, DIRECTORY, { history })
      for (let i = 0; i < 6; i++) await db.put('a', 'x'.repeat(1000))
      await db.close()
      const files = filesIn(machine.storage).sort()
      onMoment = () => listings.push(filesIn(machine.storage.afterPowerLoss(random)).sort())
      await (await openStore(machine, DIRECTORY, { history: false })).close()
      return files
    }
    const files = await machine.clock.run(main())
    t.ok(files.length > 4)
    t.strictSame(
      listings,
      listings.map(({ length }) => files.slice(0, length)),
    )
  },
)

t.test('a rotation removes what an unfinished open left of a history', async (t) => {
  const [old, key] = [Buffer.alloc(32, 1), Buffer.alloc(32, 2)]
  const own = `${DIRECTORY}/pact.history`
  let storage
  const writer = newMachine(SEED, {
    onMoment: (moment) =>
      moment.includes('history.seal.tmp') && (storage ??= writer.storage.afterKill()),
  })
  await writer.clock.run(openStore(writer, DIRECTORY, { encryption: { key: old }, history: true }))
  t.match(storage.list(own), [/\.base$/])

  const machine = newMachine(SEED, { storage })
  const rotate = async () => {
    const db = await openStore(machine, DIRECTORY, {
      encryption: { key, previous: [old] },
      onWarning,
    })
    t.equal(db.stats().history, undefined)
    await db.checkpoint()
  }
  await machine.clock.run(rotate())
  t.strictSame(storage.afterPowerLoss(randomSource(SEED)).list(own), [])
})

t.test('an entry that a failing sync took is no damage to a checkpoint that copies it', (t) => {
  const machine = newMachine(SEED)
  const main = async () => {
    const db = await openStore(machine, DIRECTORY, { durability: 'relaxed', onWarning })
    const log = machine.storage.names.get(dataFilesIn(machine, DIRECTORY).at(-1))
    const open = machine.disk.open.bind(machine.disk)
    machine.disk.open = async (...args) => {
      await db.put('a', 'x'.repeat(2 ** 21))
      log.change({ position: 2 ** 20, data: Buffer.alloc(512) })
      return open(...args)
    }
    await t.rejects(db.checkpoint(), { code: 'PACT_IO', message: /not yet synced/ })
  }
  return machine.clock.run(main())
})

t.test('an open that cannot sync the history setting reports no commit', (t) => {
  let hasBase = false
  const faultOf = (_, call) => {
    hasBase ||= call.includes('.base')
    return hasBase && /^sync .*\.log$/.test(call) ? 'EIO' : undefined
  }
  const machine = newMachine(SEED, { faultOf })
  const opening = openStore(machine, DIRECTORY, { history: true, onWarning })
  return machine.clock.run(t.rejects(opening, { code: 'PACT_IO', message: /history setting/ }))
})
