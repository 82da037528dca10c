// A batch writer takes no locks, so an engine never has both one and transactions.
import t from 'tap'
import { makeDeletion, openEngine, system } from '../../dist/engine/index.js'
import { newDirectory } from '../support/stores.js'

const MIXED = { message: /both a batch writer and transactions/ }
const NODE = { close: async () => undefined }

async function newEngine(t) {
  const engine = await openEngine(system, newDirectory(), {})
  t.teardown(() => engine.close())
  return engine
}

t.test('an engine with a batch writer starts no transaction', async (t) => {
  const engine = await newEngine(t)
  engine.openBatchWriter()
  t.throws(() => engine.write('a', makeDeletion('a')), MIXED)
  t.throws(() => engine.transaction(() => undefined, {}), MIXED)
  t.throws(() => engine.begin({}), MIXED)
  t.throws(() => engine.attachNode(NODE), MIXED)
})

t.test('an engine that has started a transaction gives no batch writer', async (t) => {
  for (const start of [
    (engine) => engine.write('a', makeDeletion('a')),
    (engine) => engine.transaction(() => undefined, {}),
    (engine) => engine.begin({}),
    (engine) => engine.attachNode(NODE),
  ]) {
    const engine = await newEngine(t)
    const started = start(engine)
    t.throws(() => engine.openBatchWriter(), MIXED)
    await started
  }
})
