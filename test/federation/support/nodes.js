import { federate, inProcess } from 'pactdb/federation'
import { latch, until } from '../../support/async.js'
import { carries } from '../../support/frames.js'
import { contents, newDirectory, openIn, putAll } from '../../support/stores.js'

const ACCOUNTS = { x: { A: 100 }, y: { B: 200 }, z: { C: 300 } }

/** A store that is a node, until the test ends. By default y alone is on 'shadow'. */
export async function startNode(t, { directory = newDirectory(), store, objects, ...options }) {
  const recovery = store?.recovery ?? (options.name === 'y' ? 'shadow' : 'log')
  const opened = await openIn(t, directory, { ...store, recovery })
  if (objects !== undefined) await putAll(opened.db, objects)
  const node = await federate(opened.db, options)
  return { ...opened, node, transaction: (...args) => node.transaction(...args) }
}

/**
 * Of x with A = 100, y with B = 200 and z with C = 300, those that `names` has. Options are those
 * of `startNode`, and `each` has more of them by node.
 */
export async function withNodes(t, names, { each, transport = inProcess(), ...options } = {}) {
  const start = async (name) => [
    name,
    await startNode(t, { name, transport, objects: ACCOUNTS[name], ...options, ...each?.[name] }),
  ]
  return { transport, ...Object.fromEntries(await Promise.all(Array.from(names, start))) }
}

/** What plain reads show of all these stores together. */
export function contentsOf(...stores) {
  return Object.assign({}, ...stores.map(({ db }) => contents(db)))
}

export function add(store, key, amount) {
  return store.update(key, (balance = 0) => balance + amount)
}

/** Resolves once nothing is left of any transaction, which an abort does not wait for. */
export function atRest(...sites) {
  return until(() =>
    sites.every(({ node }) => {
      const { active, inDoubt, undelivered } = node.stats()
      return active + inDoubt + undelivered === 0
    }),
  )
}

/**
 * Lets a test write a procedure where it calls it: `run(tx, 'y', (sub) => …)` calls one at y that
 * runs the function. The nodes must have been given `procedures`.
 */
export function inlineProcedures() {
  const bodies = []
  return {
    procedures: { inline: (tx, index) => bodies[index](tx) },
    run: (tx, node, body) => tx.call(node, 'inline', bodies.push(body) - 1),
  }
}

/** An `inProcess()` whose frames a test can hold back. */
export function holdingTransport() {
  const inner = inProcess()
  let hold
  return {
    async join(member) {
      const link = await inner.join(member)
      const send = (to, frame) => {
        if (hold === undefined || !carries(frame, ...hold.kinds)) link.send(to, frame)
        else hold.caught.open(hold.sends.push(() => link.send(to, frame)))
      }
      return { send, close: () => link.close() }
    },

    /** Holds each frame that has a message of these kinds. Resolves when the first comes. */
    hold(...kinds) {
      hold = { kinds, sends: [], caught: latch() }
      return hold.caught
    },

    release() {
      const { sends } = hold
      hold = undefined
      for (const send of sends) send()
    },
  }
}

/** Changes an object at a node, at `y` and in the participant `orders`: once in vain, and once for good. */
export async function abortThenCommitOrder(node) {
  const order = async (tx) => {
    await add(tx, 'A', -5)
    await add(tx.at('y'), 'B', 5)
    await add(await tx.use('orders'), 'count', 1)
  }
  const undo = () => Promise.reject(new Error('undo'))
  await node.transaction((tx) => order(tx).then(undo)).catch(() => undefined)
  await node.transaction(order)
}
