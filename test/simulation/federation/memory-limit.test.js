import { everywhere, story, writeEverywhere } from './stories.js'

for (const mode of ['2pc', 'etcd', '3pc']) {
  for (const [full, role] of Object.entries({ x: 'coordinator', y: 'participant' })) {
    const tell = async (t, cluster) => {
      const { error } = await cluster.x.transact(async (tx) => {
        for (const name of 'xyz') await tx.at(name).put('k', Buffer.alloc(2000))
      })
      t.match(error, { code: 'PACT_LIMIT', message: /memoryLimit of 1000/ })
      await cluster.settle()
      t.strictSame([cluster.contents(), cluster.warnings], [{}, []])
      await cluster.x.transact(writeEverywhere('xyz'))
      t.strictSame(cluster.contents(), everywhere('xyz'))
    }
    const settingsOf = (name) => (name === full ? { recovery: 'log', memoryLimit: 1000 } : {})
    story(`${mode}: a ${role} at its memoryLimit refuses all of it`, 'xyz', tell, settingsOf, mode)
  }
}
