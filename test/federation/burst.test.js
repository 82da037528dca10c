import { inProcess, tcp } from 'pactdb/federation'
import t from 'tap'
import { freeAddress } from '../support/addresses.js'
import { times } from '../support/async.js'
import { withNodes } from './support/nodes.js'

const BURST = 3000

const peers = { x: await freeAddress(), y: await freeAddress() }
const overTcp = (name) => ({ transport: tcp({ listen: peers[name], peers, secret: 'a test' }) })
const SET_UPS = {
  inProcess: { transport: inProcess() },
  tcp: { each: { x: overTcp('x'), y: overTcp('y') } },
}

for (const [name, setUp] of Object.entries(SET_UPS)) {
  t.test(`over ${name}, a burst that is larger than the window commits`, async (t) => {
    const { x, y } = await withNodes(t, 'xy', { ...setUp, objects: {}, timeout: 60_000 })
    const write = (i) => (tx) => Promise.all([tx.put(`k${i}`, i), tx.at('y').put(`k${i}`, i)])
    await Promise.all(times(BURST, (i) => x.transaction(write(i))))
    t.strictSame([x.db.size, y.db.size, x.warnings, y.warnings], [BURST, BURST, [], []])
  })
}
