import { AsyncLocalStorage } from 'node:async_hooks'
import { getEventListeners } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { inProcess } from 'pactdb/federation'
import t from 'tap'
import { barrier, collect, isPending, latch, outcome } from '../support/async.js'
import { sleep, times, turn, until } from '../support/async.js'
import { afterCrash, contents, newStore, numbered, hold } from '../support/stores.js'
import { everyKindOfValue, oddThrowables } from '../support/values.js'
import { add, atRest, contentsOf, withNodes } from './support/nodes.js'
import { under, unless } from '../support/schemes.js'

const FAILURE = new Error('cannot pay')
const LETTERS = { each: { y: { objects: { A: 100, B: 200, C: 300 } } } }

/** One of x's transactions, whose work is given y's store. */
const atY = (x, work, options) => x.transaction((tx) => work(tx.at('y'), tx), options)

t.test('a commit shows on every store when it resolves, and on none before', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz')
  for (const [i, coordinator] of [x, y, z, x].entries()) {
    const before = contentsOf(x, y, z)
    const result = await coordinator.transaction(async (tx) => {
      await add(tx.at('x'), 'A', -4)
      await Promise.all([add(tx.at('y'), 'B', 1), add(tx.at('z'), 'C', 3)])
      t.strictSame(contentsOf(x, y, z), before)
      return i
    })
    t.equal(result, i)
    t.strictSame(contentsOf(x, y, z), { A: before.A - 4, B: before.B + 1, C: before.C + 3 })
  }
  const crashed = [x, y, z].map(({ directory }) =>
    afterCrash(t, directory, { recovery: undefined }),
  )
  t.strictSame(contentsOf(...(await Promise.all(crashed))), { A: 84, B: 204, C: 312 })
})

t.test('work that throws leaves nothing anywhere, and no lock', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  for (const thrown of [FAILURE, ...oddThrowables()]) {
    const result = atY(x, async (there, tx) => {
      await Promise.all([add(tx, 'A', 1), add(there, 'B', 1)])
      throw thrown
    })
    t.ok(await result.then(t.fail, (error) => error === thrown))
  }
  t.equal(await y.db.transaction((tx) => tx.get('B')), 200)
  t.equal(x.db.get('A'), 100)
})

t.test('remote reads see the writes of the transaction, and give fresh copies', async (t) => {
  const { x, y } = await withNodes(t, 'xy', LETTERS)
  const seen = await atY(x, async (there, tx) => {
    const list = [1]
    const written = there.put('AA', list)
    list.push('after the put')
    const copy = await tx.at('y').get('AA', { forUpdate: true })
    copy.push('after the get')
    await Promise.all([there.delete('B'), there.delete('absent'), there.put('null', null)])
    const reads = [there.get('AA'), there.get('B'), there.has('B'), there.has('null'), tx.has('C')]
    return Promise.all([written, ...reads])
  })
  t.strictSame(seen, [undefined, [1], undefined, false, true, false])
  t.strictSame(contents(y.db), { A: 100, AA: [1], C: 300, null: null })
})

t.test('every kind of value passes between stores whose shapes differ', async (t) => {
  const shaped = (field) => Object.fromEntries(times(9, (i) => [`${field}${i}`, { [field]: i }]))
  const each = { x: { objects: shaped('ex') }, y: { objects: shaped('why') } }
  const { x, y } = await withNodes(t, 'xy', { each })
  const values = { ...everyKindOfValue(), ...shaped('ex'), large: Buffer.alloc(3 * 2 ** 20, 7) }
  await atY(x, (there) => Object.entries(values).forEach(([k, v]) => void there.put(k, v)))
  const expected = { ...values, ...shaped('why') }
  const keys = Object.keys(expected)
  const { db: reopened } = await afterCrash(t, y.directory, { recovery: 'shadow' })
  const readings = await atY(x, async (there) => [
    Object.fromEntries(await collect(there.range())),
    Object.fromEntries(await Promise.all(keys.map(async (key) => [key, await there.get(key)]))),
  ])
  for (const reading of [...readings, contents(y.db), contents(reopened)]) {
    const differing = keys.filter((key) => !isDeepStrictEqual(reading[key], expected[key]))
    t.strictSame(differing, [])
  }
})

t.test('every kind of key passes, and none is handed out garbled', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { objects: {} })
  const texts = ['', '\0', 'é😀', '\ufeffa', '\uffff', '__proto__', 'k'.repeat(16 * 1024)]
  const binary = [Uint8Array.of(0xff, 0xff), Uint8Array.of(0xc3), Buffer.from([0, 0x80])]
  const keys = [...texts, ...binary]
  await atY(x, (there) => Promise.all(keys.map((key, i) => there.put(key, i))))
  const places = [...keys.keys()]
  t.strictSame(
    keys.map((key) => y.db.get(key)),
    places,
  )
  await atY(x, async (there) => {
    t.strictSame(await Promise.all(keys.map((key) => there.get(Buffer.from(key)))), places)
    for (const bounds of [{}, { reverse: true }, { prefix: binary[0] }, { gt: binary[1] }]) {
      const options = { ...bounds, keyEncoding: 'bytes' }
      t.ok(isDeepStrictEqual(await collect(there.range(options)), [...y.db.range(options)]))
    }
    await t.rejects(collect(there.range()), { code: 'PACT_INVALID_KEY' })
    await t.rejects(there.get('\ud800'), { code: 'PACT_INVALID_KEY' })
    await t.rejects(there.has('k'.repeat(16 * 1024 + 1)), { code: 'PACT_LIMIT' })
  })
})

unless(t, 'optimistic').test(
  'operations that are not awaited count, in order, even if they must wait',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy', LETTERS)
    const holder = y.db.begin()
    await holder.put('A', 0)
    let reads
    const result = atY(x, (there) => {
      void there.put('A', 1)
      void there.put('B', 1)
      const first = there.get('B')
      void add(there, 'B', 1)
      reads = [first, there.get('B')]
      void there.delete('C')
    })
    t.ok(await isPending(result))
    await holder.commit()
    await result
    t.strictSame(await Promise.all(reads), [1, 2])
    t.strictSame(contents(y.db), { A: 1, B: 2 })
  },
)

t.test('thousands of operations that are not awaited keep their order', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { objects: {} })
  const reads = []
  await atY(x, (there) => {
    for (let i = 0; i < 2000; i++) {
      void there.put('n', i)
      if (i % 100 === 0) void add(there, 'n', 0.5)
      reads.push(there.get('n'))
    }
  })
  const wrong = (await Promise.all(reads)).filter((n, i) => n !== (i % 100 === 0 ? i + 0.5 : i))
  t.strictSame([wrong, y.db.get('n')], [[], 1999])
})

t.test('remote updates that are started together lose nothing', async (t) => {
  const { x } = await withNodes(t, 'xy')
  const results = await x.transaction((tx) => Promise.all(times(4, () => add(tx.at('y'), 'n', 1))))
  t.strictSame(results, [1, 2, 3, 4])
})

t.test("an error from a remote update's change must be noticed", async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  const throwing = () => {
    throw FAILURE
  }
  for (const refuse of [throwing, () => Promise.reject(FAILURE)]) {
    await atY(x, (there) => there.update('B', refuse).catch(() => add(there, 'refused', 1)))
    for (const linger of [() => undefined, (there) => there.get('B').then(turn)]) {
      const result = atY(x, (there) => {
        void there.put('half', 1)
        void there.update('B', refuse)
        return linger(there)
      })
      await t.rejects(result, { code: 'PACT_ABORTED' })
    }
  }
  t.strictSame(contents(y.db), { B: 200, refused: 2 })
})

t.test("a remote update's change may be async, but must have its key to itself", async (t) => {
  const { x, y } = await withNodes(t, 'xy', LETTERS)
  const addB = (there) => there.update('A', async (a) => a + (await there.get('B')))
  t.equal(await atY(x, addB), 300)
  for (const mistake of [
    (there) => Promise.all([addB(there), addB(there)]),
    (there) => Promise.all([addB(there), there.put('A', 0)]),
    (there) => there.update('A', (a) => there.delete('A').then(() => a)),
  ]) {
    t.equal(await outcome(atY(x, mistake)), 'PACT_ABORTED')
  }
  t.equal(y.db.get('A'), 300)
})

t.test('an async update does not overwrite what a child wrote meanwhile', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { procedures: { pay: (tx) => add(tx, 'B', 10) } })
  const children = [
    (tx) => tx.transaction((sub) => add(sub.at('y'), 'B', 10)),
    (tx) => tx.call('y', 'pay'),
  ]
  for (const child of children) {
    const work = (there, tx) => there.update('B', (b) => child(tx).then(() => b + 1))
    t.equal(await outcome(atY(x, work)), 'PACT_ABORTED')
  }
  const onOtherKey = (there, tx) => there.update('copy', () => tx.call('y', 'pay'))
  await atY(x, onOtherKey)
  t.strictSame(contents(y.db), { B: 210, copy: 210 })
})

t.test('an async update that is forgotten aborts, whenever its change ends', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  for (const change of [latch, (b) => sleep(5, b + 1)]) {
    const forgotten = (there) => void there.update('B', change)
    t.equal(await outcome(atY(x, forgotten)), 'PACT_ABORTED')
  }
  t.equal(y.db.get('B'), 200)
})

t.test('a remote range gives what the store itself does', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { each: { y: { objects: numbered(2500) } } })
  const ranges = [
    {},
    { limit: 0 },
    { limit: 1 },
    { limit: 1100 },
    { prefix: 'k00012' },
    { prefix: 'absent' },
    { gt: 'k000010', lt: 'k000020' },
    { gte: 'k000010', lte: 'k000020', limit: 7 },
    { gte: 'k000020', lt: 'k000010' },
    { prefix: 'k0024', gt: 'k002490' },
  ].flatMap((range) => [range, { ...range, reverse: true }])
  const found = await atY(x, (there) => Promise.all(ranges.map((r) => collect(there.range(r)))))
  t.strictSame(
    ranges.filter((range, i) => !isDeepStrictEqual(found[i], [...y.db.range(range)])),
    [],
  )
})

const keyOf = (i) => `k${String(i).padStart(6, '0')}`

for (const [writing, write] of Object.entries({
  'a new key': (store, i) => store.put(`${keyOf(i)}:copy`, -1),
  'a put ahead': (store, i) => i % 9 === 0 && store.put(keyOf(i + 2), -1),
  'a delete ahead, not awaited': (store, i) => void (i % 11 === 0 && store.delete(keyOf(i + 1))),
  'an update ahead, not awaited': (store, i) =>
    void (i % 13 === 0 && add(store, keyOf(i + 1), 0.5)),
  "a child's put ahead": (_, i, inChild) =>
    i % 13 === 0 && inChild((store) => store.put(keyOf(i + 1), -1)),
  'a delete of each key': (store, i) => store.delete(keyOf(i)),
})) {
  t.test(`a remote scan takes ${writing} as the own store's does`, async (t) => {
    const { x, y } = await withNodes(t, 'xy', { objects: numbered(30) })
    const walk = (node) =>
      x.transaction(async (tx) => {
        const inChild = (work) => tx.transaction((sub) => work(sub.at(node)))
        const seen = []
        for await (const [key, value] of tx.at(node).range()) {
          seen.push(`${key}=${value}`)
          await write(tx.at(node), value, inChild)
        }
        return seen
      })
    t.strictSame(await walk('y'), await walk('x'))
    t.strictSame(contents(y.db), contents(x.db))
  })
}

unless(t, 'optimistic').test(
  'remote reads keep out phantoms, and writers of absent keys',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy', LETTERS)
    let writes
    await atY(x, async (there) => {
      await collect(there.range({ gte: 'B', lt: 'D' }))
      await there.has('absent')
      writes = ['BB', 'CC', 'absent'].map((key) => y.db.put(key, 1))
      await y.db.put('E', 1)
      t.ok(await isPending(Promise.race(writes)))
    })
    await Promise.all(writes)
    t.equal(y.db.size, 7)
  },
)

t.test("at with the node's own name is its store, and sends no message", async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures: { double: (tx) => add(tx, 'A', 101) } })
  await x.transaction(async (tx) => {
    void add(tx.at('x'), 'A', 1)
    t.equal(await tx.get('A'), 101)
    await tx.call('x', 'double')
    tx.at('y')
    t.strictSame(await tx.transaction((sub) => collect(sub.at('x').range())), [['A', 202]])
  })
  const { frames, messages } = x.node.stats()
  t.strictSame([x.db.get('A'), frames, Math.max(...Object.values(messages))], [202, 0, 0])
})

unless(t, 'optimistic').test(
  'a remote write that fails takes its transaction with it, awaited or not',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy', { store: { lockTimeout: 20 } })
    await y.db.begin().put('held', 0)
    for (const [expected, write] of [
      ['PACT_INVALID_VALUE', (there) => void there.put('B', () => 1)],
      ['PACT_INVALID_VALUE', (there) => outcome(there.put('B', undefined))],
      ['PACT_INVALID_VALUE', (there) => void there.update('B', () => Symbol())],
      ['PACT_INVALID_VALUE', (there) => outcome(there.update('B', () => undefined))],
      ['PACT_INVALID_KEY', (there) => void there.delete('\ud800')],
      ['TypeError', (there) => void there.put(7, 7)],
      ['PACT_TIMEOUT', (there) => void there.put('held', 1)],
      ['PACT_TIMEOUT', (there) => outcome(there.put('held', 1))],
    ]) {
      const work = (there, tx) => tx.put('A', 1).then(() => write(there))
      t.equal(await outcome(atY(x, work)), expected)
      await atRest(y)
    }
    await t.rejects(
      atY(x, (there) => there.put('B', { list: [new WeakMap()] })),
      { code: 'PACT_INVALID_VALUE', message: /list\[0\]/ },
    )
    t.strictSame(contentsOf(x, y), { A: 100, B: 200 })
  },
)

t.test('a helper that is not awaited cannot commit half of its writes', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  for (const helper of [
    (there, tx) => there.put('B', 0).then(() => tx.put('A', 0)),
    (there, tx) => there.delete('B').then(() => tx.call('y', 'pay')),
    (there) => there.put('B', 0).then(() => there.put('C', 0)),
    async (there, tx) => {
      void tx.put('A', 0)
      await there.put('B', (await there.get('B')) + 100)
    },
  ]) {
    t.equal(await outcome(atY(x, (...stores) => void outcome(helper(...stores)))), 'PACT_ABORTED')
  }
  t.strictSame(contentsOf(x, y), { A: 100, B: 200 })
})

t.test('a straggler that only reads stops no commit', async (t) => {
  const { x } = await withNodes(t, 'xy')
  const readForEver = async (there) => {
    for (;;) await there.get('B')
  }
  let straggler
  await atY(x, (there, tx) => {
    straggler = outcome(readForEver(there))
    return tx.put('A', 1)
  })
  t.strictSame([await straggler, x.db.get('A')], ['PACT_FINISHED', 1])
})

t.test('a handle is of no use after its end', async (t) => {
  const participants = { archive: (await newStore(t)).db }
  const { x, y } = await withNodes(t, 'xy', { participants })
  const handles = []
  const keep = (tx) => tx.at('y').has(`${handles.push([tx, tx.at('y')])}`)
  await x.transaction((tx) => tx.transaction(keep).then(() => keep(tx)))
  await outcome(x.transaction((tx) => keep(tx).then(() => Promise.reject(FAILURE))))
  for (const [tx, there] of handles) {
    const uses = [
      there.get('B'),
      there.has('B'),
      there.put('B', 1),
      there.delete('B'),
      add(there, 'B', 1),
      collect(there.range()),
      tx.at('y').put('B', 1),
      tx.call('y', 'pay'),
      tx.use('archive'),
    ]
    t.strictSame(new Set(await Promise.all(uses.map(outcome))), new Set(['PACT_FINISHED']))
  }
  await turn()
  t.strictSame(x.warnings, [])
  void handles[1][1].put('late', 1)
  await until(() => x.warnings.length > 0)
  t.match(x.warnings, [{ code: 'PACT_LATE_WRITE' }])
  t.strictSame(contents(y.db), { B: 200 })
})

unless(t, 'optimistic', 'wait-die').test(
  'a timeout ends work that hangs or waits, and frees its remote locks',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy')
    await y.db.begin().put('held', 0)
    for (const hang of [
      latch,
      (there) => there.get('held'),
      (there) => void there.put('held', 1),
    ]) {
      let signal
      const work = (there, tx) => {
        signal = tx.signal
        void there.put('B', 1)
        return hang(there)
      }
      await t.rejects(atY(x, work, { timeout: 20 }), { code: 'PACT_TIMEOUT' })
      t.match(signal.reason, { code: 'PACT_TIMEOUT' })
      t.equal(await y.db.transaction((tx) => tx.get('B')), 200)
    }
  },
)

t.test('a signal aborts transactions that wait at another node', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  const fired = { signal: AbortSignal.abort(FAILURE) }
  await t.rejects(x.transaction(t.fail, fired), { code: 'PACT_ABORTED', cause: FAILURE })

  const [holder, controller] = [await hold(y.db, 'B'), new AbortController()]
  const { signal } = controller
  const waiting = times(5, () => outcome(atY(x, (there) => there.put('B', 1), { signal })))
  await until(() => y.node.stats().active > 0)
  controller.abort()
  t.strictSame(new Set(await Promise.all(waiting)), new Set(['PACT_ABORTED']))
  t.equal(getEventListeners(signal, 'abort').length, 0)
  await holder.abort()
  t.equal(await y.db.transaction((tx) => tx.get('B')), 200)
})

under(t, 'locking', 'wound-wait', 'wait-die').test(
  'a conflict at another node counts against retries, even if it is caught',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy')
    for (const [retries, expected] of [
      [0, 'PACT_CONFLICT'],
      [1, 'ok'],
    ]) {
      const [olderHasRead, bothHaveRead] = [latch(), barrier(2)]
      const deposit = async (there) => {
        const balance = await there.get('B')
        olderHasRead.open()
        await bothHaveRead()
        await outcome(there.put('B', balance + 1))
      }
      const before = y.db.get('B')
      const older = atY(x, deposit)
      await olderHasRead
      const outcomes = await Promise.all([older, atY(x, deposit, { retries })].map(outcome))
      t.strictSame([outcomes, y.db.get('B')], [['ok', expected], before + 1 + retries])
    }
  },
)

t.test(
  'awaiting db.put on a key that is held remotely ends in a timeout that says so',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy', { store: { lockTimeout: 20 } })
    let holder
    const error = await atY(x, async (there, tx) => {
      holder = tx.id
      await there.put('B', 1)
      await y.db.put('B', 2)
    }).catch((error) => error)
    t.match(error, { code: 'PACT_TIMEOUT', message: /"B"/ })
    t.match(error.message, holder)
  },
)

t.test("work runs in its caller's async context, and each try has its own id", async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  const [storage, ids] = [new AsyncLocalStorage(), []]
  const work = async (there, tx) => {
    ids.push(tx.id)
    const inWork = storage.getStore()
    await there.put('B', (await there.get('B')) + 1)
    return [inWork, storage.getStore()]
  }
  const seen = await Promise.all(times(4, (i) => storage.run(i, () => atY(x, work))))
  t.strictSame(
    seen,
    times(4, (i) => [i, i]),
  )
  t.strictSame([new Set(ids).size, y.db.get('B')], [ids.length, 204])
})

t.test("a remote update's change runs in its caller's async context", async (t) => {
  const { x, y } = await withNodes(t, 'xy', { objects: {} })
  const storage = new AsyncLocalStorage()
  const sign = (user) => atY(x, (there) => there.update(user, () => `by ${storage.getStore()}`))
  await Promise.all(['ann', 'bob'].map((user) => storage.run(user, sign, user)))
  t.strictSame(contents(y.db), { ann: 'by ann', bob: 'by bob' })
})

const sent = (kind, ...sites) => sites.reduce((n, { node }) => n + node.stats().messages[kind], 0)

t.test('a commit costs at most 3N messages of canCommit, vote and doCommit', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz')
  await x.transaction((tx) => Promise.all(Array.from('xyz', (name) => tx.at(name).put('k', 1))))
  const total = sent('canCommit', x) + sent('vote', y, z) + sent('doCommit', x)
  // On a slow machine a request is repeated, and may then be answered twice.
  t.ok(total - 2 * x.node.stats().repeats <= 3 * 2, `${total} messages`)
})

unless(t, 'optimistic').test(
  'a node that only read gets no doCommit, and writes nothing',
  async (t) => {
    const { x, y, z } = await withNodes(t, 'xyz')
    const { syncs } = z.db.stats()
    await x.transaction(async (tx) => tx.put('k', await tx.at('z').get('C')))
    await x.transaction((tx) => Promise.all([tx.at('y').get('B'), tx.at('z').get('C')]))
    t.equal(sent('doCommit', x), 0)
    await x.transaction(async (tx) => tx.at('y').put('k', await tx.at('z').get('C')))
    t.strictSame([sent('haveCommitted', z), z.db.stats().syncs, y.db.get('k')], [0, syncs, 300])
  },
)

t.test('over a slow link, each large reply is sent once, and nothing is dropped', async (t) => {
  const network = inProcess()
  let [bytesSent, mostWaiting] = [0, 0]
  const transport = {
    async join(member) {
      const link = await network.join(member)
      let waiting = 0
      const send = async (to, frame) => {
        bytesSent += frame.length
        mostWaiting = Math.max(mostWaiting, ++waiting)
        if (frame.length > 100_000) await sleep(30)
        waiting--
        link.send(to, frame)
      }
      return { ...link, send, isBacklogged: () => waiting > 0 }
    },
  }
  const value = Buffer.alloc(2 ** 20, 1)
  const { x } = await withNodes(t, 'xy', { transport, each: { y: { objects: { value } } } })
  const values = await atY(x, (there) => Promise.all(times(40, () => there.get('value'))))
  t.ok(values.every((read) => read.equals(value)))
  t.strictSame([Math.floor(bytesSent / value.length), mostWaiting], [40, 1])
})

t.test(
  'a function that was not awaited cannot commit half, after a key that was read',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy')
    for (let delay = 0; delay < 4; delay++) {
      const pay = async (there, balance) => {
        await there.put('B', balance - 10)
        for (let i = 0; i < delay; i++) await undefined
        await there.put('paid', ((await there.get('paid')) ?? 0) + 10)
      }
      const work = async (tx) => void outcome(pay(tx.at('y'), await tx.at('y').get('B')))
      t.strictSame(
        [await outcome(x.transaction(work)), contentsOf(y)],
        ['PACT_ABORTED', { B: 200 }],
      )
    }
  },
)

t.test('what at gives is a new object, which a program may change as it likes', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { objects: {} })
  const withPrefix = (store, prefix) => {
    const put = store.put.bind(store)
    return Object.assign(store, { put: (key, value) => put(prefix + key, value) })
  }
  await x.transaction(async (tx) => {
    for (const node of 'xy') {
      await withPrefix(tx.at(node), 'orders:').put(node, 1)
      await withPrefix(tx.at(node), 'users:').put(node, 2)
    }
    await tx.put('plain', 3)
  })
  t.strictSame(contentsOf(x), { 'orders:x': 1, 'users:x': 2, plain: 3 })
  t.strictSame(contentsOf(y), { 'orders:y': 1, 'users:y': 2 })
})

t.test('calls on many keys keep their order, at another node and at its own', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { each: { y: { objects: numbered(1100) } } })
  await x.db.putMany(Object.entries(numbered(1100)))
  for (const [name, { db }] of Object.entries({ x, y })) {
    const results = await x.transaction((tx) => {
      const there = tx.at(name)
      return Promise.all([
        there.putMany(Object.entries({ k: 'new', k000001: 'changed' })),
        there.getMany(['k000001', 'absent', 'k000002'], { forUpdate: true }),
        there.count({ prefix: 'k' }),
        there.deleteRange({ gte: 'k', lt: 'k001099' }),
        there.put('k001090', 'again'),
        there.count({ prefix: 'k' }),
        collect(there.keys({ prefix: 'k', reverse: true })),
      ])
    })
    t.strictSame(
      results.filter((result) => result !== undefined),
      [['changed', undefined, 2], 1101, 1100, 2, ['k001099', 'k001090']],
    )
    t.strictSame([...db.keys({ prefix: 'k' })], ['k001090', 'k001099'])
  }
})

t.test(
  'a remote scan sees a deleteRange that is not awaited, and so does the commit',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy', { each: { y: { objects: numbered(20) } } })
    const seen = await atY(x, async (there) => {
      const keys = []
      for await (const key of there.keys()) {
        if (keys.push(key) === 10) void there.deleteRange({ gt: key })
      }
      void there.deleteRange({ lt: 'k000009' })
      return keys.length
    })
    t.strictSame([seen, contents(y.db)], [10, { k000009: 9 }])
  },
)
