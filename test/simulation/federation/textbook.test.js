import { SCHEMES } from '../../support/schemes.js'
import { TIMEOUT } from './cluster.js'
import { add, sent, story, storyOfDetection } from './stories.js'

// The worked examples of Coulouris et al., Distributed Systems, sections 17.4.3 and 17.5.

const deadlocks = ({ machines }) => machines.reduce((sum, { db }) => sum + db.stats().deadlocks, 0)

/**
 * Starts transactions in the order given, so the first has the highest priority. Each
 * `[home, holds, wants, waitsAt]` locks the key at one node, and at `waitsAt` ms asks for the key at
 * another. Resolves with the homes in the order of their tries.
 */
async function runWaits(cluster, transactions) {
  const { clock } = cluster
  const [tries, outcomes, start] = [[], [], clock.now()]
  for (const [home, holds, wants, waitsAt] of transactions) {
    const work = async (tx) => {
      tries.push(home)
      await add(tx.at(holds), 'k', 1)
      await clock.sleep(Math.max(start + waitsAt - clock.now(), 0))
      await add(tx.at(wants), 'k', 1)
    }
    outcomes.push(cluster[home].node.transaction(work))
    await clock.sleep(2)
  }
  await Promise.all(outcomes)
  return tries.join('')
}

storyOfDetection(
  'figure 17.17: a cycle is found though its lowest priority closes it, long after the others',
  'uvwxyz',
  async (t, cluster) => {
    const { clock } = cluster
    const closesAt = 3 * TIMEOUT
    const start = clock.now()
    const before = clock
      .sleep(closesAt - 1)
      .then(() => [sent(cluster, 'probe'), deadlocks(cluster)])
    const tries = await runWaits(cluster, [
      ['u', 'x', 'y', 100],
      ['v', 'y', 'z', 200],
      ['w', 'z', 'x', closesAt],
    ])
    const [probes, found] = await before
    t.ok(probes > 0 && found === 0, 'the probes of U and V came too early to find it')
    t.strictSame([tries, deadlocks(cluster)], ['uvww', 1])
    t.strictSame(cluster.contents(), { 'x:k': 2, 'y:k': 2, 'z:k': 2 })
    t.ok(clock.now() - start - closesAt < TIMEOUT / 4, 'in simulated time, and by no timeout')
  },
)

for (const size of [2, 3, 5, 8]) {
  const [homes, servers] = ['abcdefgh', 'stuvwxyz'].map((names) => names.slice(0, size))
  const tell = async (t, cluster) => {
    const hops = new Map()
    cluster.network.intercept = ({ kind, from, to, body }) => {
      if (kind !== 'probe') return 0.01
      const search = `${body.probe.id} ${body.probe.round}`
      hops.set(search, [...(hops.get(search) ?? []), `${from}>${to}`])
      return 0.01
    }
    // Each waits for the next older one, and the oldest closes the cycle.
    const ring = [...homes].map((home, i) => [home, servers[i], servers.at(i - 1), i ? 100 : 200])
    t.equal(await runWaits(cluster, ring), homes + homes.at(-1))
    const path = ring
      .toReversed()
      .flatMap(([home, holds, wants]) => [`${holds}>${home}`, `${home}>${wants}`])
    const [finder, ...others] = hops.values()
    t.strictSame(finder, path, 'from each lock to its holder, and on to where that one waits')
    t.strictSame([finder.length, others], [2 * size, []])
  }
  storyOfDetection(`a cycle of ${size} takes ${2 * size} probe messages`, homes + servers, tell)

  const tellOfHomes = async (t, cluster) => {
    cluster.network.intercept = () => 0.01
    const ring = [...homes].map((home, i) => [home, home, homes.at(i - 1), i ? 100 : 200])
    t.equal(await runWaits(cluster, ring), homes + homes.at(-1))
    t.equal(sent(cluster, 'probe'), size)
  }
  storyOfDetection(`and ${size}, if each holds its lock at home`, homes, tellOfHomes)
}

storyOfDetection('figure 17.14: a phantom deadlock has no victim', 'tuvxy', async (t, cluster) => {
  const { clock, network } = cluster
  const tries = []
  const start = clock.now()
  const at = (time) => clock.sleep(Math.max(start + time - clock.now(), 0))
  const run = async (home, beginsAt, work) => {
    await at(beginsAt)
    await cluster[home].node.transaction((tx) => (tries.push(home), work(tx)))
  }
  // The news of T → U at X is held up until that wait is over, and U → V → T stands at Y.
  const late = []
  network.intercept = (message) => {
    if (message.kind !== 'probe' || clock.now() - start >= 200) return undefined
    late.push(message)
    return 'drop'
  }
  await Promise.all([
    run('t', 0, async (tx) => {
      await tx.at('y').put('T', 1)
      await at(50)
      await tx.at('x').put('U', 1)
      await at(600)
    }),
    run('v', 5, async (tx) => {
      await tx.at('y').put('V', 1)
      await at(50)
      await tx.at('y').put('T', 2)
    }),
    run('u', 10, async (tx) => {
      // Under two-phase locking, only a subtransaction that fails can give a lock up early.
      const holdAndRelease = (sub) =>
        sub
          .at('x')
          .put('U', 2)
          .then(() => at(200))
          .then(() => Promise.reject())
      await tx.transaction(holdAndRelease).catch(() => undefined)
      await at(250)
      await tx.at('y').put('V', 2)
    }),
    at(300).then(() => late.forEach((message) => network.deliver(message))),
  ])
  t.ok(
    late.some(({ from, to }) => from + to === 'xu'),
    'a probe for T → U was on its way',
  )
  t.ok(sent(cluster, 'probe') > late.length, 'and was passed on to Y')
  t.strictSame([tries.join(''), deadlocks(cluster)], ['tvu', 0])
  t.strictSame(cluster.contents(), { 'x:U': 1, 'y:T': 2, 'y:V': 2 })
})

for (const mode of ['2pc', 'etcd', '3pc']) {
  const tell = async (t, cluster) => {
    const { clock, network } = cluster
    // X is asked to validate T first, and Y is asked to validate U first.
    const asked = { x: [], y: [] }
    network.intercept = ({ kind, from, to }) =>
      kind === 'canCommit' && ['ty', 'ux'].includes(from + to) ? 30 : 1
    cluster.onMoment = ({ name }, moment) => {
      const [, from] = /^on receiving canCommit from (.)/.exec(moment) ?? []
      if (from !== undefined) asked[name].push(from)
    }
    const start = clock.now()
    const run = (home, nodes) =>
      cluster[home].node.transaction(async (tx) => {
        for (const node of nodes) {
          const before = (await tx.at(node).get('k')) ?? ''
          await tx.at(node).put('k', before + home)
        }
        await clock.sleep(Math.max(start + 100 - clock.now(), 0))
      })
    await Promise.all([run('t', 'xy'), run('u', 'yx')])
    t.strictSame([asked.x[0], asked.y[0]], ['t', 'u'])
    const { 'x:k': a, 'y:k': b } = cluster.contents()
    t.ok(['tu', 'ut'].includes(a) && a === b, `both nodes have one order: ${a} and ${b}`)
    t.ok(clock.now() - start < TIMEOUT, 'in simulated time, and by no timeout')
  }
  const title = `section 17.4.3: validations in opposite orders do not deadlock (${mode})`
  story(title, 'tuxy', tell, () => ({ scheme: SCHEMES.optimistic }), mode)
}
