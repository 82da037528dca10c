import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { times } from '../support/async.js'
import { bindfsSkipReason, LONG_CACHE, mount, withBootId } from '../support/mounts.js'
import { releasedUrl } from '../support/released.js'
import { newDirectory } from '../support/stores.js'
import { forbidWatching, lockFiles, startWriter } from '../support/writers.js'

const skip = bindfsSkipReason()
const released = releasedUrl()

// Several of these wait for a lease to run out, which they can do side by side.
t.jobs = 4

/** One directory, and two bindfs mounts of it. */
async function twoMounts(t, flags = []) {
  const real = newDirectory()
  const { paths, through } = await mount(t, ...times(2, () => ['bindfs', ...flags, real]))
  return { real, a: paths[0], b: paths[1], through }
}

/** For `prepare`. It is as if the thread pool were full from the first renewal on. */
async function stallRenewals() {
  const { promises } = await import('node:fs')
  const calls = [promises.utimes]
  promises.utimes = (...args) => calls.pop()?.(...args) ?? new Promise(() => {})
  ;(await import('node:module')).syncBuiltinESMExports()
}

t.test('a paused writer that was evicted learns it through the cache', { skip }, async (t) => {
  const { real, a, b, through } = await twoMounts(t, LONG_CACHE)
  const paused = await startWriter(t, a, { through })
  t.equal(await paused.put(), 'ok')
  paused.signal('SIGSTOP')
  const successor = await startWriter(t, b, { through: [...through, ...withBootId('other')] })
  t.match(successor, { code: 'ok', size: 1 })
  t.equal(await successor.put(), 'ok')
  const late = paused.put()
  paused.signal('SIGCONT')
  t.equal(await late, 'PACT_LOCKED')
  await paused.close()
  t.equal(await successor.put(), 'ok')
  await successor.close()
  t.match(await startWriter(t, real), { code: 'ok', size: 3 })
})

t.test('an idle writer whose thread pool is full keeps its lease', { skip }, async (t) => {
  const { a, b, through } = await twoMounts(t)
  const idle = await startWriter(t, a, { through, prepare: stallRenewals })
  t.equal((await startWriter(t, b, { through })).code, 'PACT_LOCKED')
  t.equal(await idle.put(), 'ok')
})

for (const [name, entry] of [
  ['a writer', undefined],
  ['a released writer', released],
]) {
  t.test(`${name} on another host is seen through 30 s of caching`, { skip }, async (t) => {
    const { a, b, through } = await twoMounts(t, LONG_CACHE)
    const first = await startWriter(t, a, { through, entry })
    const second = await startWriter(t, b, { through: [...through, ...withBootId('other')] })
    t.strictSame([second.code, await first.put()], ['PACT_LOCKED', 'ok'])
  })
}

t.test('a writer is seen through a second mount, and from beneath', { skip }, async (t) => {
  const { real, a, b, through } = await twoMounts(t)
  const first = await startWriter(t, a, { through })
  const rivals = await Promise.all([startWriter(t, b, { through }), startWriter(t, real)])
  const locked = { code: 'PACT_LOCKED', message: `in process ${first.pid} on host` }
  t.match(rivals, [locked, locked])
  t.equal(await first.put(), 'ok')

  await first.kill()
  const next = await startWriter(t, a, { through, prepare: forbidWatching })
  t.match(next, { code: 'ok', size: 1 }, 'through the same mount, a restart does not wait')
})

t.test('a released writer and a new one see each other through two mounts', { skip }, async (t) => {
  const { real, a, b, through } = await twoMounts(t)
  for (const [store, first, second] of [
    ['old', { path: a, entry: released }, { path: b }],
    ['new', { path: real }, { path: b, entry: released }],
  ]) {
    const start = ({ path, entry }) => startWriter(t, join(path, store), { through, entry })
    const holder = await start(first)
    t.strictSame([(await start(second)).code, await holder.put()], ['PACT_LOCKED', 'ok'], store)
  }
})

t.test('of writers that start together through three ways in, one wins', { skip }, async (t) => {
  const { real, a, b, through } = await twoMounts(t)
  const paths = [real, a, b, real, a, b]
  const writers = await Promise.all(paths.map((path) => startWriter(t, path, { through })))
  t.strictSame(writers.map(({ code }) => code).sort(), [...times(5, () => 'PACT_LOCKED'), 'ok'])
  const winner = writers.find(({ code }) => code === 'ok')
  t.equal(await winner.put(), 'ok')
  await winner.close()
  t.strictSame(lockFiles(real), [])
})

t.test('a store handed between cached mounts keeps every commit', { skip }, async (t) => {
  const { real, a, b, through } = await twoMounts(t, LONG_CACHE)
  const paths = [a, b, a, b]
  for (const [count, path] of paths.entries()) {
    const writer = await startWriter(t, path, { through })
    t.match(writer, { code: 'ok', size: count })
    t.equal(await writer.put(), 'ok')
    await writer.close()
  }
  t.match(await startWriter(t, real), { code: 'ok', size: paths.length })
})

t.test("a mirror's writer is seen through a second mount", { skip }, async (t) => {
  const { a, b, through } = await twoMounts(t)
  const first = await startWriter(t, newDirectory(), { through, options: { mirror: a } })
  const second = await startWriter(t, b, { through })
  t.strictSame([second.code, await first.put()], ['PACT_LOCKED', 'ok'])
})

t.test('a writer in an overlay is seen from its upper directory', { skip }, async (t) => {
  const [lower, upper, work] = times(3, () => newDirectory())
  const layers = `lowerdir=${lower},upperdir=${upper},workdir=${work}`
  const { paths, through } = await mount(t, ['mount', '-t', 'overlay', '-o', layers, 'none'])
  const first = await startWriter(t, paths[0], { through })
  t.strictSame([(await startWriter(t, upper)).code, await first.put()], ['PACT_LOCKED', 'ok'])
  await first.kill()
  t.match(await startWriter(t, paths[0], { through, prepare: forbidWatching }), { size: 1 })
})

t.test('the kernel decides between containers that share a volume', { skip }, async (t) => {
  const volume = newDirectory()
  const { paths, through } = await mount(t, ['mount', '--bind', volume])
  // Each is process 1, under the same host name.
  const container = [...through, 'unshare', '-npf', '--kill-child', '--mount-proc']
  const start = () => startWriter(t, paths[0], { through: container, prepare: forbidWatching })
  const first = await start()
  t.match(await start(), { code: 'PACT_LOCKED', pid: 1, message: /in process 1 on host/ })
  await first.kill()
  const options = { wait: 60_000 }
  t.equal((await startWriter(t, volume, { options, prepare: forbidWatching })).code, 'ok')
})

t.test('a mount that refuses chmod and rename still has one writer', { skip }, async (t) => {
  const real = newDirectory()
  mkdirSync(join(real, 'store'))
  await (await startWriter(t, join(real, 'store'))).close()
  const { paths, through } = await mount(t, ['bindfs', '--chmod-deny', '--rename-deny', real])
  const start = () => startWriter(t, join(paths[0], 'store'), { through, prepare: forbidWatching })
  const first = await start()
  t.strictSame([first.code, (await start()).code], ['ok', 'PACT_LOCKED'])
  await first.kill()
  t.equal((await start()).code, 'ok')
})
