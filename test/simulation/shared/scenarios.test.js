// Scripts for cases that a random story meets only rarely.
import t from 'tap'
import { openEngine, startHosting } from '../../../dist/engine/index.js'
import { openSharedEngine } from '../../../dist/sharing/open-shared.js'
import { OpenStore } from '../../../dist/store/store.js'
import { Host } from './host.js'

const onWarning = () => undefined

function openIn({ environment }, options) {
  return openSharedEngine(environment, '/data', { shared: true, onWarning, ...options })
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: close waits for a record that no call is waiting for`, async (t) => {
    const host = new Host(1)
    const open = () => openEngine(host.spawn('owner').environment, '/data', { recovery })
    const run = async () => {
      const engine = await open()
      await new OpenStore(engine).put('key', 1)
      const noted = startHosting(engine).tokens.noteDead('client')
      const order = []
      await Promise.all([
        noted.then(() => order.push('saved')),
        engine.close().then(() => order.push('closed')),
      ])
      t.same(order, ['saved', 'closed'])
      t.same([...host.processes][0].leftovers(), [])
      const reopened = await open()
      t.ok(startHosting(reopened).tokens.mayHaveForgotten('client'))
      await reopened.close()
    }
    await host.clock.run(run())
  })
}

for (const [name, options] of Object.entries({
  'an owner of a log': { recovery: 'log' },
  'an owner of a version store': { recovery: 'shadow' },
  'a live view': { readOnly: true },
})) {
  t.test(`${name} whose start fails at any call leaves nothing open`, async (t) => {
    const host = new Host(1)
    const run = async () => {
      const first = new OpenStore(await openIn(host.spawn('first'), { recovery: options.recovery }))
      await first.put('key', 1)
      await first.close()
      const leftovers = []
      let refusals = 0
      for (let failing = 0, calls = 0; failing <= calls; failing++) {
        const process = host.spawn('owner')
        calls = 0
        host.faultOf = () => (calls++ === failing ? 'EIO' : undefined)
        const engine = await openIn(process, options).catch(() => void refusals++)
        host.faultOf = () => undefined
        await engine?.close()
        await host.clock.sleep(100)
        leftovers.push(...process.leftovers())
        process.kill()
      }
      t.ok(refusals > 3)
      t.same(leftovers, [])
    }
    await host.clock.run(run())
  })
}
