import { randomBytes } from 'node:crypto'
import { tcp } from 'pactdb/federation'
import { freeAddress } from '../../support/addresses.js'
import { until } from '../../support/async.js'
import { startChild } from '../../support/children.js'
import { newDirectory } from '../../support/stores.js'
import { startNode } from './nodes.js'

const TIMEOUT = 1500

/** A process that writes its name at y and z, and kills itself as a message of `kind` passes. */
async function coordinate({ open }, entries, directory, name, kind, network, mode) {
  const [{ federate, tcp }, { etcd }, { carries }] = await Promise.all(
    entries.map((entry) => import(entry)),
  )
  const inner = tcp(network)
  const unlessFatal = (frame) =>
    carries(frame, kind) ? process.kill(process.pid, 'SIGKILL') : frame
  const join = async (member) => {
    const receive = (from, frame) => member.receive(from, unlessFatal(frame))
    const link = await inner.join({ ...member, receive })
    return { send: (to, frame) => link.send(to, unlessFatal(frame)), close: () => link.close() }
  }
  const decisions = mode.etcd && etcd(mode.etcd)
  const options = { name, transport: { join }, commit: mode.commit, decisions, timeout: 30_000 }
  const node = await federate(await open(directory), options)
  const work = (tx) => Promise.all(['y', 'z'].map((at) => tx.at(at).put(name, 'written')))
  // On a slow machine the voters may give up first.
  for (;;) await node.transaction(work).catch(() => undefined)
}

/**
 * For each kind of message, a coordinator dies for good at it. Resolves, once y and z hold no lock,
 * with what each of them has of each transaction.
 */
export async function killCoordinators(t, kinds, mode, options, meanwhile) {
  const coordinators = kinds.map((_, i) => `x${i}`)
  const peers = {}
  for (const name of ['y', 'z', ...coordinators]) peers[name] = await freeAddress()
  const secret = randomBytes(32).toString('hex')
  const networkOf = (name) => ({ listen: peers[name], peers, secret })
  const start = (name) =>
    startNode(t, { name, transport: tcp(networkOf(name)), timeout: TIMEOUT, ...options })
  const voters = [await start('y'), await start('z')]

  const entries = ['pactdb/federation', 'pactdb/etcd', '../../support/frames.js'].map((entry) =>
    import.meta.resolve(entry),
  )
  const deaths = coordinators.map((name, i) => {
    const args = [entries, newDirectory(), name, kinds[i], networkOf(name), mode]
    return startChild(t, coordinate, args).exited
  })
  t.strictSame(new Set(await Promise.all(deaths)), new Set(['SIGKILL']))
  await meanwhile?.()
  await until(() => voters.every(({ node }) => node.stats().inDoubt + node.stats().active === 0))
  const outcomeOf = (name) => voters.map(({ db }) => db.get(name) ?? 'nothing').join()
  return Object.fromEntries(kinds.map((kind, i) => [kind, outcomeOf(coordinators[i])]))
}
