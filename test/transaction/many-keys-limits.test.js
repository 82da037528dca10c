// An endless iterable must end in PACT_LIMIT, and not in a full memory.
import t from 'tap'
import { MAX_LOCKED_KEYS, MAX_TRANSACTION_BYTES } from '../../dist/base/limits.js'
import { encodeEntries } from '../../dist/transaction/bulk-operations.js'
import { newStore } from '../support/stores.js'

/** Gives one item for ever, and counts how often it has. */
function endless(value) {
  const step = { done: false, value }
  const iterator = {
    taken: 0,
    next() {
      iterator.taken++
      return step
    },
    [Symbol.iterator]: () => iterator,
  }
  return iterator
}

t.test('getMany stops at the limit on keys, and its transaction goes on', async (t) => {
  const { db } = await newStore(t)
  const keys = endless('k')
  await db.transaction(async (tx) => {
    await t.rejects(tx.getMany(keys), { code: 'PACT_LIMIT', message: /getMany .* 8388608 keys/ })
    await tx.put('k', 1)
  })
  t.strictSame([keys.taken, db.get('k')], [MAX_LOCKED_KEYS + 1, 1])
})

// Real values would take a gigabyte, so these stand for their own sizes.
t.test('putMany stops at the limits on keys and on bytes', async (t) => {
  const encode = (entries) => () => encodeEntries(entries, (_, size) => size, Number)
  const [small, large] = [endless(['k', 1]), endless(['k', MAX_TRANSACTION_BYTES / 4])]
  t.throws(encode(small), { code: 'PACT_LIMIT', message: /putMany .* 8388608 keys/ })
  t.throws(encode(large), { code: 'PACT_LIMIT', message: /1 GiB/ })
  t.strictSame([small.taken, large.taken], [MAX_LOCKED_KEYS + 1, 5])
})
