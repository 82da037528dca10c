import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { times } from '../support/async.js'
import { releasedUrl } from '../support/released.js'
import { newDirectory } from '../support/stores.js'
import { lockFiles, startWriter } from '../support/writers.js'

const VERSIONS = { released: { entry: releasedUrl() }, current: {} }

function removeAllButLock(directory) {
  const kept = lockFiles(directory)
  for (const name of readdirSync(directory)) if (!kept.includes(name)) rmSync(join(directory, name))
}

// After a kill, each version waits for the other's lease to run out.
t.jobs = 5

for (const [older, newer] of [
  ['released', 'current'],
  ['current', 'released'],
]) {
  t.test(`a ${older} writer keeps out a ${newer} one, until it is killed`, async (t) => {
    const directory = newDirectory()
    const start = (version) => startWriter(t, directory, VERSIONS[version])
    const first = await start(older)
    t.strictSame([(await start(newer)).code, await first.put()], ['PACT_LOCKED', 'ok'])
    first.signal('SIGSTOP')
    t.equal((await start(newer)).code, 'PACT_LOCKED', 'also while it is stopped')

    await first.kill()
    // The release cannot read today's files, so only the dead writer's lock is left for it.
    if (newer === 'released') removeAllButLock(directory)
    const second = await start(newer)
    t.match(second, { code: 'ok', size: newer === 'released' ? 0 : 1 })
    t.strictSame([(await start(older)).code, await second.put()], ['PACT_LOCKED', 'ok'])
    await second.close()
    t.strictSame(lockFiles(directory), [])
  })

  t.test(`a ${newer} writer makes a store among a ${older} one's lock files`, async (t) => {
    const directory = newDirectory()
    await (await startWriter(t, directory, VERSIONS[older])).kill()
    t.equal(lockFiles(directory).length, 2)
    removeAllButLock(directory)
    t.match(await startWriter(t, directory, VERSIONS[newer]), { code: 'ok', size: 0 })
  })
}

t.test('of released and current writers that start together, one wins', async (t) => {
  const directory = newDirectory()
  const versions = times(6, (i) => (i % 2 === 0 ? VERSIONS.released : VERSIONS.current))
  const writers = await Promise.all(versions.map((version) => startWriter(t, directory, version)))
  t.strictSame(writers.map(({ code }) => code).sort(), [...times(5, () => 'PACT_LOCKED'), 'ok'])
  t.equal(await writers.find(({ code }) => code === 'ok').put(), 'ok')
})
