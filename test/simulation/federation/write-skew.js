import { SCHEMES } from '../../support/schemes.js'
import { Cluster } from './cluster.js'

/**
 * Each of two transactions reads at one node and writes at the other, and both are asked to vote
 * first where they have only read. Resolves with how many have written.
 */
export function claimsAfterWriteSkew(scheme) {
  const cluster = new Cluster(1)
  return cluster.run(async ({ clock, network }) => {
    await cluster.start([...'uvxy'], () => ({ scheme: SCHEMES[scheme] }))
    network.intercept = ({ kind, from, to }) =>
      kind === 'canCommit' && ['uy', 'vx'].includes(from + to) ? 'drop' : undefined
    const claimUnless = (mine, theirs) => async (tx) => {
      const isTaken = await tx.at(theirs).has('claim')
      await clock.sleep(20)
      if (!isTaken) await tx.at(mine).put('claim', true)
    }
    const both = [
      cluster.u.transact(claimUnless('y', 'x')),
      cluster.v.transact(claimUnless('x', 'y')),
    ]
    await clock.sleep(200)
    network.intercept = () => undefined
    await Promise.all(both)
    await cluster.settle()
    return Object.keys(cluster.contents()).length
  })
}
