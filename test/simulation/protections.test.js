import { syncBuiltinESMExports } from 'node:module'
import zlib from 'node:zlib'
import t from 'tap'
import { FrameWriter } from '../../dist/recovery/files/frame-writer.js'
import { LogBuilder } from '../../dist/recovery/log/log-builder.js'
import { LogManager } from '../../dist/recovery/log/log-manager.js'
import { CopyComparison } from '../../dist/recovery/mirror/compare-copies.js'
import { Sequencer } from '../../dist/recovery/position.js'
import { MapEdit } from '../../dist/recovery/shadow/map-edit.js'
import { ShadowManager } from '../../dist/recovery/shadow/shadow-manager.js'
import { ShadowWriter } from '../../dist/recovery/shadow/shadow-writer.js'
import { CommitSource } from '../../dist/store/commit-source.js'
import { FRAMES_START, SLOT_SIZE, SLOTS } from '../support/shadow-format.js'
import { isHistoryCall } from './history-oracle.js'
import { BASIC_SET_UPS, describeSeed, DIRECTORIES, FIRST_FULL_SEED } from './set-ups.js'
import { simulate } from './simulate.js'

// A simulation that finds nothing is worth only as much as it could have found. So each protection
// is taken away in turn, from outside, and the simulation must notice.

async function firstFault(setUp, options, scenario, kind = /./) {
  const [first, count] = BASIC_SET_UPS.includes(setUp) ? [0, 2400] : [FIRST_FULL_SEED, 9600]
  for (let seed = first; seed < first + count; seed++) {
    const described = describeSeed(seed)
    if (described.setUp !== setUp || (scenario ?? described.scenario) !== described.scenario)
      continue
    const fault = await simulate(seed, options).then(
      () => undefined,
      (error) => error,
    )
    if (fault !== undefined && kind.test(fault.message)) return fault.message
  }
  return 'none'
}

function withDisk(change) {
  return {
    weaken(disk, storage) {
      const methods = ['open', 'list', 'makeDirectory', 'rename', 'remove', 'syncDirectory', 'lock']
      const bound = Object.fromEntries(methods.map((name) => [name, disk[name].bind(disk)]))
      return { ...bound, ...change(disk, storage) }
    },
  }
}

function withFiles(change) {
  return withDisk((disk, storage) => ({
    async open(path, mode) {
      const file = await disk.open(path, mode)
      return { ...file, ...change(file, { node: storage.names.get(path), mode, path }) }
    },
  }))
}

function replace(t, target, name, replacement) {
  const original = target[name]
  const set = (value) => syncBuiltinESMExports(Object.assign(target, { [name]: value }))
  set(replacement(original))
  t.teardown(() => set(original))
}

const nothing = async () => undefined
const WRONG_STATE = /may not be in|without one that it built on/
const DAMAGE = /may not be in|is damaged/
const GAP = /History has a gap|has no cause: The history .* cannot go on|history-.* is damaged/
const FILLER = 0xa5

for (const method of ['log', 'shadow']) {
  t.test(`${method} without the sync of commits`, async (t) => {
    const weakened = withFiles((_, { mode }) => mode === 'write' && { sync: nothing })
    t.match(await firstFault(method, weakened), DAMAGE)
  })

  t.test(`${method} without the sync of a new file`, async (t) => {
    const weakened = withFiles((_, { mode }) => mode === 'create' && { sync: nothing })
    t.match(await firstFault(method, weakened), DAMAGE)
  })

  t.test(`${method} without the sync of the directory`, async (t) => {
    const syncOthers = (disk) => ({
      syncDirectory: async (path) => path.endsWith('data') || disk.syncDirectory(path),
    })
    t.match(await firstFault(method, withDisk(syncOthers)), DAMAGE)
  })

  t.test(`${method} without the sync of the directory's parents`, async (t) => {
    const syncOwn = (disk) => ({
      syncDirectory: async (path) => path.endsWith('data') && disk.syncDirectory(path),
    })
    t.match(await firstFault(method, withDisk(syncOwn)), WRONG_STATE)
  })

  t.test(`${method} without taking back a failed write`, async (t) => {
    replace(t, FrameWriter.prototype, 'rollBack', () => nothing)
    t.match(await firstFault(method, {}, 'failEverywhere'), DAMAGE)
  })

  t.test(`${method} without writing the recovered tail again`, async (t) => {
    const skipRewrites = (file, { node }) => ({
      write: async (bytes, position) =>
        node.cached.subarray(position, position + bytes.length).equals(bytes)
          ? bytes.length
          : file.write(bytes, position),
    })
    t.match(await firstFault(method, withFiles(skipRewrites), 'wander'), DAMAGE)
  })

  t.test(`${method} without the checksum of bodies`, async (t) => {
    // Those of frame headers, stamps and root slots stay.
    const keeps = (bytes) => [24, 60, SLOT_SIZE - 4].includes(bytes.length)
    replace(t, zlib, 'crc32', (crc32) => (bytes, seed) => (keeps(bytes) ? crc32(bytes, seed) : 0))
    // Damage that passes for whole may first show as a wrong count of objects.
    t.match(await firstFault(method), new RegExp(`${DAMAGE.source}|miscounts`))
  })

  t.test(`${method} without the sync of the mirror`, async (t) => {
    const weakened = withFiles(
      (_, { path, mode }) =>
        path.startsWith(DIRECTORIES[1]) && mode === 'write' && { sync: nothing },
    )
    t.match(await firstFault(`${method}+mirror`, weakened, 'wander'), DAMAGE)
  })

  t.test(`${method} without the sync of history`, async (t) => {
    // Only appends go without. A file is still synced before it gets its name.
    const skipAppends = (file, { path }) => {
      let isNew = path.endsWith('.tmp')
      const sync = async () => {
        if (isNew) await file.sync()
        isNew = false
      }
      return isHistoryCall(path) && { sync }
    }
    const options = { ...withFiles(skipAppends), share: 0.05 }
    t.match(await firstFault(`${method}+history-directory`, options, 'crashEverywhere'), GAP)
  })

  t.test(`${method} without waiting for history before a new data file takes over`, async (t) => {
    const { prototype } = method === 'log' ? LogManager : ShadowManager
    replace(
      t,
      prototype,
      'startMaintenance',
      (startMaintenance) =>
        function () {
          return startMaintenance.call(this, nothing)
        },
    )
    t.match(await firstFault(`${method}+history`, { share: 0.05 }), GAP)
  })

  t.test(`${method} without the end mark of frames`, async (t) => {
    // Without it, one frame in 256 would end in the byte of filler. Here each does. The byte is set
    // as the checksum of the body is taken, which is the first that an append takes.
    let isAppending = false
    replace(
      t,
      FrameWriter.prototype,
      'append',
      (append) =>
        function (...args) {
          isAppending = true
          return append.apply(this, args)
        },
    )
    replace(t, zlib, 'crc32', (crc32) => (bytes, seed) => {
      if (isAppending) bytes[bytes.length - 1] = FILLER
      isAppending = false
      return crc32(bytes, seed)
    })
    t.match(await firstFault(`${method}+encryption`, { share: 0.05 }, 'crashEverywhere'), DAMAGE)
  })
}

t.test('log without carrying prepared transactions through a checkpoint', async (t) => {
  replace(
    t,
    LogBuilder.prototype,
    'writeContents',
    (writeContents) =>
      function (contents, ...rest) {
        return writeContents.call(this, { ...contents, inDoubt: [] }, ...rest)
      },
  )
  t.match(await firstFault('log'), /may not be in|prepared entry is missing/)
})

t.test('shadow without carrying prepared transactions through a compaction', async (t) => {
  // A move edits the objects and then the statuses, before it first waits.
  let editsLeft = 0
  replace(
    t,
    ShadowWriter.prototype,
    'moveUnsynced',
    (moveUnsynced) =>
      function (...args) {
        editsLeft = 2
        const moving = moveUnsynced.apply(this, args)
        editsLeft = 0
        return moving
      },
  )
  replace(
    t,
    MapEdit.prototype,
    'applyTo',
    (applyTo) =>
      function (top) {
        const isStatuses = editsLeft-- === 1
        const moved = applyTo.call(this, top)
        return isStatuses && moved !== top ? undefined : moved
      },
  )
  t.match(await firstFault('shadow', {}, 'crashEverywhere'), /may not be in|cannot be decoded/)
})

t.test('shadow without the second root', async (t) => {
  // Both slots become the same sector, so each switch overwrites the only root there is.
  const placeOf = (position) =>
    position >= SLOTS[1] && position < FRAMES_START ? position - 4096 : position
  const oneSlot = (file, { path }) =>
    path.includes('versions') && {
      read: (into, position) =>
        file.read(into, into.length > SLOT_SIZE ? position : placeOf(position)),
      write: (bytes, position) =>
        file.write(bytes, bytes.length > SLOT_SIZE ? position : placeOf(position)),
    }
  t.match(await firstFault('shadow', withFiles(oneSlot)), /both of its root slots/)
})

t.test('a mirror without asking which copy is ahead', async (t) => {
  replace(
    t,
    CopyComparison.prototype,
    'checkNotDiverged',
    () =>
      function () {
        // As if the first directory were always right.
        if (this.sides[0].newest > 0)
          Object.assign(this.sides[1], {
            generations: [],
            newest: 0,
            seal: undefined,
            history: undefined,
          })
      },
  )
  // It can also trip over the files that it has disowned, which is not the harm in question.
  t.match(await firstFault('log+mirror', {}, 'wander', DAMAGE), DAMAGE)
})

t.test('a feed without waiting for the sync of relaxed commits', async (t) => {
  replace(t, CommitSource.prototype, 'sync', () => nothing)
  const fault = await firstFault('log+encryption', { share: 0.1 }, 'crashEverywhere')
  t.match(fault, /took back a commit that a feed had given/)
})

t.test('positions without a new epoch for each writer', async (t) => {
  replace(
    t,
    Sequencer.prototype,
    'next',
    (next) =>
      function (last, count) {
        return { ...next.call(this, last, count), epoch: last.epoch }
      },
  )
  t.match(await firstFault('log+encryption', { share: 0.5 }, 'wander'), /lost position .* is back/)
})
