import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { startChild } from '../support/children.js'
import { fileNames, newDirectory, newestFile, openIn } from '../support/stores.js'

/** Enough commits for the sync to move to the main thread, and all that makes a new file. */
async function exercise({ open, say }, directory, options) {
  const warnings = []
  const db = await open(directory, { ...options, onWarning: ({ code }) => warnings.push(code) })
  for (let i = 0; i < 60; i++) await db.put(`k${i}`, i)
  await db.checkpoint()
  await db.put('last', 1)
  await db.checkpoint()
  await db.close()
  say(warnings)
}

/** The store syncs files with fdatasync, and only directories with fsync. */
const withoutDirectorySync = (code) =>
  `strace -f -qq --seccomp-bpf -o /dev/null -e trace=fsync -e inject=fsync:error=${code}`.split(' ')
const [command, ...words] = withoutDirectorySync('EINVAL')
const noStrace = spawnSync(command, [...words, 'true']).status !== 0 && 'needs strace'
const notRoot = process.getuid?.() !== 0 && 'needs root'

function ownership(path) {
  const { uid, gid, mode } = fs.statSync(path)
  return [uid, gid, mode & 0o777]
}

function giveAway(directory, uid) {
  for (const name of fileNames(directory)) {
    fs.chownSync(join(directory, name), uid, 4321)
    fs.chmodSync(join(directory, name), 0o660)
  }
  fs.chownSync(directory, uid, 4321)
  fs.chmodSync(directory, 0o750)
}

function checkOwnership(t, directory, uid) {
  for (const name of fileNames(directory))
    t.strictSame(ownership(join(directory, name)), [uid, 4321, 0o660], name)
}

for (const recovery of ['log', 'shadow']) {
  t.test(
    `${recovery}: a directory that cannot be synced is warned of once`,
    { skip: noStrace },
    async (t) => {
      for (const [code, mirror] of [['EINVAL'], ['EOPNOTSUPP', newDirectory()]]) {
        const directory = newDirectory()
        const through = withoutDirectorySync(code)
        const child = startChild(t, exercise, [directory, { recovery, mirror }], { through })
        t.strictSame(await child.next(), ['PACT_WEAK_DURABILITY'])
        t.equal((await openIn(t, directory, { recovery })).db.size, 61)
      }
    },
  )

  t.test(`${recovery}: it works under Node's permission model, and keeps the mode`, async (t) => {
    const directory = newDirectory()
    const flag = process.allowedNodeEnvironmentFlags.has('--permission')
      ? '--permission'
      : '--experimental-permission'
    const code = new URL('../..', import.meta.url).pathname
    const readable = [code, fs.realpathSync(join(code, 'node_modules')), directory]
    const flags = [
      flag,
      '--no-warnings',
      `--allow-fs-write=${directory}`,
      ...readable.map((path) => `--allow-fs-read=${path}`),
    ]
    const run = () => startChild(t, exercise, [directory, { recovery }], { flags }).next()
    t.strictSame(await run(), [])
    fs.chmodSync(newestFile(directory), 0o666)
    t.strictSame(await run(), [])
    t.equal(ownership(newestFile(directory))[2], 0o666)
  })

  t.test(`${recovery}: root's maintenance keeps owners and modes`, { skip: notRoot }, async (t) => {
    const [directory, mirror] = [newDirectory(), newDirectory()]
    const maintain = async (options) => {
      const { db } = await openIn(t, directory, { recovery, ...options })
      await db.put('a', db.size)
      await db.checkpoint()
      await db.close()
    }
    await maintain({ mirror })
    giveAway(directory, 1234)
    giveAway(mirror, 1235)
    await maintain({ mirror })
    await maintain({})
    checkOwnership(t, directory, 1234)
    checkOwnership(t, mirror, 1235)

    fs.rmSync(mirror, { recursive: true })
    await maintain({ mirror })
    checkOwnership(t, mirror, 1234)
    t.strictSame(ownership(mirror), [1234, 4321, 0o750], 'a lost copy is made anew for its owner')
  })

  t.test(
    `${recovery}: a new store or a backup belongs to its directory's owner`,
    { skip: notRoot },
    async (t) => {
      const [directory, copy] = [newDirectory(), newDirectory()]
      giveAway(directory, 1234)
      giveAway(copy, 1235)
      const { db } = await openIn(t, directory, { recovery })
      await db.put('a', 1)
      await db.backup(copy)
      await db.close()
      for (const [place, uid] of [
        [directory, 1234],
        [copy, 1235],
      ]) {
        for (const name of fileNames(place))
          t.match(ownership(join(place, name)), [uid, 4321], name)
      }
    },
  )

  t.test(`${recovery}: a link in place of a temporary file is not followed`, async (t) => {
    const { db, directory } = await openIn(t, newDirectory(), { recovery })
    const other = join(newDirectory(), 'other')
    fs.writeFileSync(other, 'mine')
    await db.put('a', 1)
    fs.symlinkSync(other, join(directory, 'pact.seal.tmp'))
    await db.close()
    t.equal(fs.readFileSync(other, 'utf8'), 'mine')
  })
}
