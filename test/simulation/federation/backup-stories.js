import assert from 'node:assert/strict'
import { Cluster, TIMEOUT } from './cluster.js'

const BOTH = { y: '/copy', z: '/copy' }

const write = (key) => (tx) => Promise.all(['y', 'z'].map((node) => tx.at(node).put(key, 1)))
const failureOf = (promise) =>
  promise.then(
    () => assert.fail('it succeeded'),
    (error) => error,
  )
const filesAt = ({ storage }) => storage.list('/copy')
const isStep = (message, kind, to = message.to) =>
  message.body?.step?.kind === kind && message.to === to

/** Drops the messages that match. Resolves at the first. */
function dropping({ network }, matches) {
  return new Promise((resolve) => {
    network.intercept = (message) => {
      if (!matches(message)) return undefined
      resolve()
      return 'drop'
    }
  })
}

function mend({ network }) {
  network.intercept = () => undefined
}

/** Starts a backup of y and z from x, and stops it where both hold their commits. */
async function held(cluster) {
  const stopped = dropping(cluster, (message) => isStep(message, 'copy'))
  const backup = cluster.x.node.backup(BOTH)
  backup.catch(() => undefined)
  await stopped
  return { backup }
}

async function keysIn(machine) {
  const db = await machine.open(machine.life, '/copy')
  const keys = [...db.range()].map(([key]) => key)
  await db.close()
  return keys
}

async function timed({ clock }, promise) {
  const start = clock.now()
  return { ...(await promise), timeouts: (clock.now() - start) / TIMEOUT }
}

async function outwaitsHold(cluster) {
  const { x, network } = cluster
  const stopped = dropping(cluster, (message) => isStep(message, 'copy'))
  const failure = failureOf(x.node.backup({ y: '/copy' }))
  await stopped
  network.intercept = (message) => {
    if (isStep(message, 'copy')) return 'drop'
    return message.kind === 'vote' && message.from === 'y' ? TIMEOUT / 5 : undefined
  }
  assert.ifError((await x.transact(write('k'), { retries: 0 })).error)
  assert.equal((await failure).code, 'PACT_TIMEOUT')
}

export const STORIES = {
  'a voter outwaits the longest hold at another node, under etcd': outwaitsHold,
  'a voter outwaits the longest hold at another node, under 3pc': outwaitsHold,

  async 'a lease is renewed in time for the node with the shortest timeout'(cluster) {
    const { x, network } = cluster
    x.options = { timeout: 30 * TIMEOUT }
    await x.restart()
    network.intercept = ({ kind, to }) => (kind === 'openBackup' && to === 'z' ? 3 * TIMEOUT : 0)
    await x.node.backup(BOTH)
  },

  async 'a hold delays commits that write to several nodes, and no others'(cluster) {
    const { x, y, z, clock } = cluster
    const { backup } = await held(cluster)
    const late = [x, y].map((machine) => machine.transact(write(machine.name), { retries: 0 }))
    await y.transact((tx) => tx.put('local', 1))
    for (const machine of [x, y, z]) {
      const read = (tx) => Promise.all([tx.at('y').get('local'), tx.at('z').has('local')])
      assert.deepEqual(await machine.transact(read), { value: [1, false] })
    }
    await clock.sleep(TIMEOUT / 2)
    assert.deepEqual(cluster.contents(), { 'y:local': 1 })
    mend(cluster)
    await backup
    for (const { error } of await Promise.all(late)) assert.ifError(error)
    assert.deepEqual([await keysIn(y), await keysIn(z)], [['local'], []])
  },

  async 'a commit from outside that one node has prepared is let through at the other'(cluster) {
    const { x, y, z, network } = cluster
    let commit
    network.intercept = (message) => {
      if (isStep(message, 'reserve', 'z')) commit ??= x.transact(write('k'), { retries: 0 })
      if (message.kind === 'canCommit' && message.to === 'z') return TIMEOUT / 2
      return isStep(message, 'reserve', 'z') && y.db.inDoubt().length === 0 ? 'drop' : undefined
    }
    await x.node.backup(BOTH)
    assert.ifError((await commit).error)
    assert.deepEqual([await keysIn(y), await keysIn(z)], [['k'], ['k']])
  },

  async 'holds end a timeout after the initiator dies'(cluster) {
    await held(cluster)
    await cluster.x.restart()
    mend(cluster)
    const { error, timeouts } = await timed(cluster, cluster.y.transact(write('k')))
    assert.ifError(error)
    assert.ok(timeouts > 0.5 && timeouts < 1.3, `it took ${timeouts} timeouts`)
    await cluster.x.node.backup(BOTH)
  },

  async 'a hold that lapses before its snapshot fails the backup'(cluster) {
    void dropping(cluster, (message) => isStep(message, 'copy', 'z'))
    const error = await failureOf(cluster.x.node.backup(BOTH))
    assert.match(`${error.code} ${error.message}`, /^PACT_TIMEOUT .*"z".*gave up.*again\.$/)
    assert.deepEqual([filesAt(cluster.y), filesAt(cluster.z)], [[], []])
  },

  async 'a node that restarts before its snapshot fails the backup'(cluster) {
    const { backup } = await held(cluster)
    await cluster.z.restart()
    mend(cluster)
    await assert.rejects(backup, { code: 'PACT_UNREACHABLE', message: /"z".*restarted/ })
    await cluster.x.node.backup(BOTH)
  },

  async 'a transaction that stays in doubt is found before any commit is held'(cluster) {
    const { x, y } = cluster
    const decided = dropping(cluster, ({ kind }) => kind === 'doCommit' || kind === 'decision')
    const commit = x.transact(write('k'))
    await decided
    const [{ id }] = y.db.inDoubt()
    const message = new RegExp(`node "y".*${id}`)
    await assert.rejects(x.node.backup({ y: '/copy' }), { code: 'PACT_TIMEOUT', message })
    assert.equal(x.node.stats().messages.stepBackup, 0)
    mend(cluster)
    await commit
  },

  async 'a copy may take many timeouts, does not open meanwhile, and holds nothing'(cluster) {
    const { x, y, z, clock } = cluster
    const { disk } = z.life
    const { rename } = disk
    disk.rename = (...args) => clock.sleep(15 * TIMEOUT).then(() => rename.apply(disk, args))
    const backup = timed(cluster, x.node.backup(BOTH))
    await clock.sleep(TIMEOUT / 2)
    assert.ok((await timed(cluster, x.transact(write('k')))).timeouts < 0.3)
    await assert.rejects(keysIn(y), { message: /unfinished copy/ })
    assert.ok((await backup).timeouts > 15)
    assert.deepEqual([await keysIn(y), await keysIn(z)], [[], []])
  },

  async 'a copy that was kept is removed if another is not, which the error names'(cluster) {
    const { x, y, z, clock } = cluster
    const keeping = dropping(cluster, (message) => isStep(message, 'keep', 'z'))
    const failure = failureOf(x.node.backup(BOTH))
    await keeping
    await clock.sleep(TIMEOUT / 5)
    assert.deepEqual(await keysIn(y), [])
    z.crash()
    assert.match((await failure).message, /may be left in "\/copy" on the node "z"\. /)
    assert.deepEqual(filesAt(y), [])
    await z.start()
    await assert.rejects(keysIn(z), { message: /unfinished copy/ })
  },

  async 'old messages hold nothing, write nothing, and remove no later copy'(cluster) {
    const { x, y, z, network, clock } = cluster
    const old = []
    network.intercept = (message) => void (/Backup$/.test(message.kind) && old.push(message))
    cluster.onMoment = (machine, moment) => {
      if (machine !== z || filesAt(z).length < 2 || !/before call \d+, write/.test(moment)) return
      cluster.onMoment = () => undefined
      z.faultOf = () => ((z.faultOf = () => undefined), 'EIO')
    }
    await assert.rejects(x.node.backup(BOTH), { code: 'PACT_IO', message: /node "z"/ })
    await x.node.backup(BOTH)
    mend(cluster)
    for (const message of [...old, ...old.toReversed()]) network.deliver(message)
    assert.ok((await timed(cluster, x.transact(write('k')))).timeouts < 0.3)
    await clock.sleep(2 * TIMEOUT)
    assert.deepEqual([await keysIn(y), await keysIn(z)], [[], []])
  },
}

export function tell(title) {
  const mode = /under (etcd|3pc)$/.exec(title)?.[1] ?? '2pc'
  return new Cluster(1, undefined, mode).run(async (cluster) => {
    await cluster.start(['x', 'y', 'z'])
    await STORIES[title](cluster)
    await cluster.settle()
  })
}
