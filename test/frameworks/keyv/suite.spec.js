// Keyv's own tests for a storage adapter. They make many adapters, expect all to see the same
// entries, and disconnect none.
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import Keyv from 'keyv'
import { open } from 'pactdb'
import { KeyvPact } from 'pactdb/keyv'
import * as vitest from 'vitest'

// Some of the tests read an entry within a second of setting it, which a slow sync would spoil.
const durability = 'relaxed'

function runSuite(name, newAdapter) {
  vitest.describe(name, () => {
    const adapters = []
    const store = () => adapters[adapters.push(newAdapter()) - 1]
    vitest.afterAll(() => Promise.all(adapters.map((adapter) => adapter.disconnect())))
    keyvTestSuite(vitest, Keyv, store)
    keyvIteratorTests(vitest, Keyv, store)
  })
}

for (const recovery of ['log', 'shadow']) {
  const db = await open(recovery, { recovery, durability })
  vitest.afterAll(() => db.close())
  runSuite(`over a '${recovery}' store:`, () => new KeyvPact(db))
}
runSuite('over a shared directory:', () => new KeyvPact('shared', { shared: true, durability }))
