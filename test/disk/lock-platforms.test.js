import { spawnSync } from 'node:child_process'
import { chmodSync, chownSync, readdirSync, rmSync, statfsSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { bindfsSkipReason, withBootId } from '../support/mounts.js'
import { releasedUrl } from '../support/released.js'
import { newDirectory, openIn } from '../support/stores.js'
import { forbidWatching, lockFiles, startWriter } from '../support/writers.js'

t.jobs = 2

/** A second writer is refused while the first is stopped, and follows at once when it is killed. */
async function checkKernelDecides(t, directory, settings) {
  const prepare = [settings.prepare ?? [], forbidWatching].flat()
  const start = () => startWriter(t, directory, { ...settings, prepare })
  const first = await start()
  t.strictSame([first.code, await first.put()], ['ok', 'ok'])
  // Under strace, the writer is not the child itself.
  process.kill(first.pid, 'SIGSTOP')
  const second = await start().finally(() => process.kill(first.pid, 'SIGKILL'))
  t.match(second, { code: 'PACT_LOCKED', message: `in process ${first.pid} on host` })
  await first.exited
  const next = await start()
  t.match(next, { code: 'ok', size: 1 })
  process.kill(next.pid, 'SIGTERM')
  await next.exited
  t.strictSame(lockFiles(directory), [])
}

const onPlatform = (name) =>
  `() => Object.defineProperty(process, 'platform', { value: '${name}' })`

// Linux ignores O_EXLOCK, as a Mac would on a file system that pretends to lock.
for (const platform of ['android', 'darwin']) {
  t.test(`a Linux that calls itself ${platform} has one writer`, (t) =>
    checkKernelDecides(t, newDirectory(), { prepare: onPlatform(platform) }),
  )
}

const failing = (calls, code) => {
  const inject = ['-e', `trace=${calls}`, '-e', `inject=${calls}:error=${code}`]
  return ['strace', '-f', '-qq', '-o', '/dev/null', '--seccomp-bpf', '-e', 'signal=none', ...inject]
}
const noStrace = spawnSync('strace', ['-o', '/dev/null', 'true']).status !== 0 && 'needs strace'

t.test('a socket that cannot be given a mode still guards the store', { skip: noStrace }, (t) =>
  checkKernelDecides(t, newDirectory(), { through: failing('/chmod', 'EINVAL') }),
)

t.test('with no socket of any kind, the lease keeps one writer', { skip: noStrace }, async (t) => {
  const [directory, through] = [newDirectory(), failing('bind', 'EINVAL')]
  const first = await startWriter(t, directory, { through })
  t.teardown(() => process.kill(first.pid, 'SIGKILL'))
  const locked = { code: 'PACT_LOCKED', message: `in process ${first.pid} on host` }
  t.match(await startWriter(t, directory, { through }), locked)
  await t.rejects(openIn(t, directory), locked)
  t.match(await startWriter(t, directory, { prepare: forbidWatching }), { message: /was watched/ })
  t.equal(await first.put(), 'ok')
})

t.test('a socket that refuses its own process is not trusted', async (t) => {
  const refuseAll = async () => {
    const net = (await import('node:net')).default
    const { connect } = net
    // An address that leads to a directory is refused.
    net.connect = (path, callback) => connect(path.replace(/[^/]+$/, '.'), callback)
    ;(await import('node:module')).syncBuiltinESMExports()
  }
  await checkKernelDecides(t, newDirectory(), { prepare: refuseAll })
})

const PERMISSION_MODEL = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission'

t.test("under Node's permission model there is one writer, by any path", async (t) => {
  for (const name of ['short', 'long'.repeat(50)]) {
    const directory = join(newDirectory(), name)
    await (await openIn(t, directory)).db.close()
    const readable = [directory, join(import.meta.dirname, '../../*')]
    const flags = [
      PERMISSION_MODEL,
      '--no-warnings',
      ...readable.map((path) => `--allow-fs-read=${path}`),
      `--allow-fs-write=${directory}`,
    ]
    const first = await startWriter(t, directory, { flags })
    t.strictSame([first.code, await first.put()], ['ok', 'ok'])
    t.equal((await startWriter(t, directory, { flags })).code, 'PACT_LOCKED')
    await t.rejects(openIn(t, directory), { code: 'PACT_LOCKED' })
    await first.close()
    t.strictSame(lockFiles(directory), [])
  }
})

/** Windows, with abstract sockets for its pipes, and `stat` giving the volume as `VOLUME` says. */
async function onWindows() {
  Object.defineProperty(process, 'platform', { value: 'win32' })
  const { Server } = await import('node:net')
  const { listen } = Server.prototype
  Server.prototype.listen = function (options, callback) {
    return listen.call(this, { ...options, path: `\0${options.path.slice(1)}` }, callback)
  }
  const { promises } = await import('node:fs')
  const { stat } = promises
  const volumes = { 0: () => 0n, 32: (dev) => dev, 64: (dev) => (0xabcdn << 32n) | dev }
  promises.stat = async (path, options) => {
    const stats = await stat(path, options)
    if (options?.bigint && stats.isDirectory()) stats.dev = volumes[process.env.VOLUME](stats.dev)
    return stats
  }
  ;(await import('node:module')).syncBuiltinESMExports()
}

t.test('on Windows, versions of Node that disagree on the volume share one pipe', async (t) => {
  const directory = newDirectory()
  const start = (VOLUME, entry, where = directory) =>
    startWriter(t, where, { prepare: [onWindows, forbidWatching], env: { VOLUME }, entry })
  const first = await start('64')
  t.strictSame([(await start('0')).code, await first.put()], ['PACT_LOCKED', 'ok'])
  first.signal('SIGSTOP')
  for (const volume of ['32', '64']) {
    t.equal((await start(volume, releasedUrl())).code, 'PACT_LOCKED', `released, ${volume} bits`)
  }
  await first.kill()
  const next = await start('0')
  t.match(next, { code: 'ok', size: 1 })
  await next.close()

  // The released code opens only a store of format 1, so it makes one of its own.
  const older = newDirectory()
  t.equal((await start('64', releasedUrl(), older)).code, 'ok')
  t.equal(
    (await start('64', undefined, older)).code,
    'PACT_LOCKED',
    "by the released writer's pipe",
  )
  const other = await startWriter(t, older, { prepare: onWindows, env: { VOLUME: '0' } })
  t.equal(other.code, 'PACT_LOCKED', 'by its lease')
})

const NOBODY = 65534
const noRoot = process.getuid?.() !== 0 && 'needs root'

/** Becomes the service's user once pactdb is loaded, since that user may not be able to read it. */
const asService = `async () => {
  await import(${JSON.stringify(import.meta.resolve('pactdb'))})
  process.setgroups([])
  process.setgid(${NOBODY})
  process.setuid(${NOBODY})
}`

async function serviceStore(t, uid, mode) {
  const directory = newDirectory()
  chmodSync(dirname(directory), 0o755)
  chownSync(directory, uid, NOBODY)
  chmodSync(directory, mode)
  await (await startWriter(t, directory, { prepare: asService })).close()
  return directory
}

for (const [owner, uid, mode] of [
  ['its own directory', NOBODY, 0o700],
  ["its group's directory", 0, 0o770],
]) {
  t.test(`root's lock, killed, lets a service into ${owner}`, { skip: noRoot }, async (t) => {
    const directory = await serviceStore(t, uid, mode)
    const startService = () => startWriter(t, directory, { prepare: [asService, forbidWatching] })
    const root = await startWriter(t, directory, { shell: 'umask 077' })
    t.match(await startService(), { code: 'PACT_LOCKED', message: `in process ${root.pid} on` })
    await root.kill()
    const service = await startService()
    t.strictSame([service.code, await service.put()], ['ok', 'ok'])
    await service.close()
    t.strictSame(lockFiles(directory), [])
  })
}

t.test("root's lock goes even if its files stayed private", { skip: noRoot }, async (t) => {
  const directory = await serviceStore(t, NOBODY, 0o700)
  await (await startWriter(t, directory)).kill()
  for (const name of lockFiles(directory)) {
    chownSync(join(directory, name), 0, 0)
    chmodSync(join(directory, name), 0o700)
  }
  const service = await startWriter(t, directory, { prepare: asService })
  t.strictSame([service.code, await service.put()], ['ok', 'ok'])
})

const isExt4 = statfsSync(newDirectory()).type === 0xef53
const noReboot = bindfsSkipReason() || (!isExt4 && 'needs ext4')

t.test('on a local disk, a restart after a reboot does not wait', { skip: noReboot }, async (t) => {
  const directory = newDirectory()
  await (await startWriter(t, directory, { through: withBootId('earlier') })).kill()
  t.equal((await startWriter(t, directory, { prepare: forbidWatching })).code, 'ok')
})

t.test('a disk with no room for a directory can be locked', async (t) => {
  const directory = newDirectory()
  await (await openIn(t, directory)).db.close()
  const fillDisk = async () => {
    const { promises } = await import('node:fs')
    const { mkdir } = promises
    const full = Object.assign(new Error('no space'), { code: 'ENOSPC' })
    promises.mkdir = (path, options) => (options ? mkdir(path, options) : Promise.reject(full))
    ;(await import('node:module')).syncBuiltinESMExports()
  }
  const first = await startWriter(t, directory, { prepare: fillDisk })
  t.strictSame([first.code, await first.put()], ['ok', 'ok'])
  await t.rejects(openIn(t, directory), { code: 'PACT_LOCKED' })
  await first.kill()
  t.equal((await startWriter(t, directory, { prepare: forbidWatching })).code, 'ok')
})

t.test("under node:test's mock timers the lock waits, renews and notices its loss", async (t) => {
  const main = async ({ open, say, hear }, directory) => {
    const db = await open(directory)
    const waiting = open(directory, { wait: 60_000 })
    say(await open(directory, { wait: 20 }).catch((error) => error.code))
    await db.close()
    const next = await waiting
    say('opened')
    while (await hear()) await next.put('k', 1).catch((error) => say(error.code))
  }
  const mock = "(await import('node:test')).mock.timers.enable()"
  const flags = ['--no-warnings', `--import=data:text/javascript,${mock}`]
  const directory = newDirectory()
  const child = startChild(t, main, [directory], { flags })
  t.strictSame([await child.next(), await child.next()], ['PACT_LOCKED', 'opened'])
  const lease = join(
    directory,
    readdirSync(directory).find((name) => name.endsWith('.lease')),
  )
  const shownAt = statSync(lease).ctimeMs
  await until(() => statSync(lease).ctimeMs !== shownAt)

  rmSync(lease, { recursive: true })
  const puts = setInterval(child.tell, 50)
  t.match(await child.next(), /PACT_LOCKED|PACT_OUTCOME_UNKNOWN/)
  clearInterval(puts)
})
