import { syncBuiltinESMExports } from 'node:module'
import zlib from 'node:zlib'
import t from 'tap'
import { FrameWriter } from '../../dist/recovery/files/frame-writer.js'
import { FutureLog } from '../../dist/recovery/log/future-log.js'
import { simulate } from './simulate.js'

// A simulation that finds nothing is worth only as much as it could have found. So each protection
// is taken away in turn, from outside, and the simulation must notice.

/** The seeds that fail each call, and those that pile one mishap on another. */
const FAILING = { from: 1, step: 3 }
const WANDERING = { from: 2, step: 3 }

async function firstFault(options, { from = 0, step = 1 } = {}) {
  for (let seed = from; seed < 240; seed += step) {
    const fault = await simulate(seed, options).then(
      () => undefined,
      (error) => error,
    )
    if (fault !== undefined) return fault.message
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
      return { ...file, ...change(file, storage.names.get(path), mode) }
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

t.test('without the sync of commits', async (t) => {
  t.match(
    await firstFault(withFiles((_file, _node, mode) => mode === 'write' && { sync: nothing })),
    DAMAGE,
  )
})

t.test('without the sync of a new log', async (t) => {
  t.match(
    await firstFault(withFiles((_file, _node, mode) => mode === 'create' && { sync: nothing })),
    DAMAGE,
  )
})

t.test('without the sync of the directory', async (t) => {
  const syncOthers = (disk) => ({
    syncDirectory: async (path) => path.endsWith('data') || disk.syncDirectory(path),
  })
  t.match(await firstFault(withDisk(syncOthers)), DAMAGE)
})

t.test("without the sync of the directory's parents", async (t) => {
  const syncOwn = (disk) => ({
    syncDirectory: async (path) => path.endsWith('data') && disk.syncDirectory(path),
  })
  t.match(await firstFault(withDisk(syncOwn)), WRONG_STATE)
})

t.test('without taking back a failed write', async (t) => {
  replace(t, FrameWriter.prototype, 'rollBack', () => nothing)
  t.match(await firstFault({}, FAILING), WRONG_STATE)
})

t.test('without writing the recovered tail again', async (t) => {
  const skipRewrites = (file, node) => ({
    write: async (bytes, position) =>
      node.cached.subarray(position, position + bytes.length).equals(bytes)
        ? bytes.length
        : file.write(bytes, position),
  })
  t.match(await firstFault(withFiles(skipRewrites), WANDERING), DAMAGE)
})

t.test('without the checksum of bodies', async (t) => {
  replace(
    t,
    zlib,
    'crc32',
    (crc32) => (bytes, seed) => ([24, 60].includes(bytes.length) ? crc32(bytes, seed) : 0),
  )
  t.match(await firstFault(), DAMAGE)
})

t.test('without carrying prepared transactions through a checkpoint', async (t) => {
  replace(
    t,
    FutureLog.prototype,
    'writeContents',
    (writeContents) =>
      function (contents, afterSlice) {
        return writeContents.call(this, { ...contents, inDoubt: [] }, afterSlice)
      },
  )
  t.match(await firstFault(), /may not be in|prepared entry is missing/)
})
