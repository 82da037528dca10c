// `node test/support/write-federation-fixture.js DIRECTORY` writes two nodes in mid-commit, one of
// each method. Each has decided a transaction of which the other is uncertain.
import { join } from 'node:path'
import { open } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import { carries } from './frames.js'

const network = inProcess()
const transport = {
  async join(member) {
    const link = await network.join(member)
    const tellsOutcome = (frame) => carries(frame, 'doCommit', 'decision')
    return { ...link, send: (to, frame) => tellsOutcome(frame) || link.send(to, frame) }
  },
}

const names = ['log', 'shadow']
const stores = await Promise.all(
  names.map((name) => open(join(process.argv[2], name), { recovery: name })),
)
const nodes = await Promise.all(
  names.map((name, i) => federate(stores[i], { name, transport, timeout: 500 })),
)
for (const node of nodes) {
  await node.transaction((tx) =>
    Promise.all(names.map((at) => tx.at(at).put(`by ${node.name}`, true))),
  )
}
await Promise.all(stores.map((db) => db.close()))
