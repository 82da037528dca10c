import t from 'tap'
import { SCHEME } from '../../support/schemes.js'
import { Cluster } from './cluster.js'

export { add, everywhere, writeEverywhere } from './programs.js'

/** A test that runs in simulated time, after which nothing may be left unfinished. */
export function story(title, names, tell, settingsOf, mode) {
  t.test(title, async (t) => {
    const cluster = new Cluster(1, undefined, mode)
    await cluster.run(async () => {
      await cluster.start([...names], (name) => ({ procedures, ...settingsOf?.(name) }))
      await tell(t, cluster)
      await cluster.settle()
    })
  })
}

export const storyOfDetection = SCHEME === 'locking' ? story : () => undefined

/** `run` takes the place of a function in `jobs`, since a function cannot be sent. */
const jobs = []
const procedures = () => ({ run: (tx, job) => jobs[job](tx) })
export const callAt = (tx, node, job) => tx.call(node, 'run', jobs.push(job) - 1)

export const inDoubt = ({ db }) => db.inDoubt().map(({ coordinator }) => coordinator)
export const openAt = ({ db }) => db.stats().transactions.open

export function sent({ machines }, ...kinds) {
  const counts = machines.flatMap(({ node }) => kinds.map((kind) => node.stats().messages[kind]))
  return counts.reduce((sum, count) => sum + count)
}

/** Once, at the first moment that matches. Resolves when it has happened. */
export function crashAt(cluster, victim, pattern) {
  return new Promise((resolve) => {
    cluster.onMoment = (machine, moment) => {
      if (machine !== victim || !pattern.test(moment)) return
      cluster.onMoment = () => undefined
      resolve(machine.crash())
    }
  })
}

/** Takes one kind of message, or a list of them. */
export function drop({ network }, kinds, to) {
  network.intercept = (message) =>
    [kinds].flat().includes(message.kind) && (to ?? message.to) === message.to ? 'drop' : undefined
  return () => (network.intercept = () => undefined)
}
