import { once } from 'node:events'
import { isDeepStrictEqual } from 'node:util'
import { PactError } from 'pactdb'
import { federate, tcp } from 'pactdb/federation'
import t from 'tap'
import { freeAddress } from '../support/addresses.js'
import { barrier, collect, isPending, latch, outcome, times, turn } from '../support/async.js'
import { contents } from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'
import { add, atRest, contentsOf, inlineProcedures, withNodes } from './support/nodes.js'
import { under, unless } from '../support/schemes.js'

const FAILURE = new Error('cannot pay')
const KEYS = { x: 'A', y: 'B', z: 'C' }
const { procedures, run } = inlineProcedures()

const fail = () => Promise.reject(FAILURE)
const addAt = (tx, node, amount = 1) => add(tx.at(node), KEYS[node], amount)
const addByCall = (tx, node) => run(tx, node, (sub) => addAt(sub, node))

t.test('arguments and results are copies of any value that a store keeps', async (t) => {
  const procedures = {
    echo: (_, args) => args,
    change: (_, list) => list.push(0),
    unkeepable: (tx) => tx.put('half', 1).then(() => ({ reply: () => 1 })),
  }
  const { x, y } = await withNodes(t, 'xy', { procedures })
  for (const node of 'xy') {
    await x.transaction(async (tx) => {
      for (const value of [everyKindOfValue(), undefined, null, 0, ''])
        t.ok(isDeepStrictEqual(await tx.call(node, 'echo', value), value))
      const list = [1]
      const length = tx.call(node, 'change', list)
      list.push(2, 3)
      t.strictSame([await length, list], [2, [1, 2, 3]])
      const code = 'PACT_INVALID_VALUE'
      await t.rejects(tx.call(node, 'echo', { tx }), { code, message: /"echo", args\.tx/ })
      await t.rejects(tx.call(node, 'unkeepable'), { code, message: /result\.reply/ })
    })
  }
  t.strictSame(contentsOf(x, y), { A: 100, B: 200 })
})

t.test("a procedure's error arrives with its name, message and code", async (t) => {
  const { x } = await withNodes(t, 'xyz', { procedures })
  const errorOf = (work) =>
    x.transaction((tx) => run(tx, 'y', (sub) => run(sub, 'z', work))).catch((error) => error)
  for (const thrown of [
    FAILURE,
    new RangeError('é😀'),
    Object.assign(new Error('too poor'), { name: 'Overdrawn', code: 'E_POOR' }),
    Object.assign(new TypeError(''), { code: 0 }),
    new DOMException('too slow', 'TimeoutError'),
    { name: 'Plain', message: 'no Error', code: 402 },
    new PactError('PACT_CONFLICT', 'of some other store'),
    new PactError('PACT_UNREACHABLE', 'of some other federation'),
  ]) {
    const { name, message, code } = await errorOf(() => Promise.reject(thrown))
    t.strictSame([name, message, code], [thrown.name, thrown.message, thrown.code])
  }
  t.match(await errorOf(() => Promise.reject('text')), { message: 'text' })
  t.type(await errorOf(() => Promise.reject(undefined)), Error)
  const ours = await errorOf((tx) => tx.put('k', Symbol()))
  t.strictSame([ours instanceof PactError, ours.code], [true, 'PACT_INVALID_VALUE'])
})

t.test('a procedure sees and overwrites what its ancestors wrote, on any node', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz', { procedures })
  const seen = []
  const visit = async (tx, [next, ...rest]) => {
    for (const node of 'xyz') void addAt(tx, node)
    if (next !== undefined) await run(tx, next, (sub) => visit(sub, rest))
    seen.push(await Promise.all(Array.from('xyz', (node) => addAt(tx, node))))
  }
  await x.transaction((tx) => visit(tx, 'yzxyyx'))
  t.strictSame(
    seen,
    times(7, (i) => [108 + i, 208 + i, 308 + i]),
  )
  t.strictSame(contentsOf(x, y, z), { A: 114, B: 214, C: 314 })
})

unless(t, 'optimistic').test(
  "a procedure's commit is provisional, and its caller inherits its locks",
  async (t) => {
    const { x, y, z } = await withNodes(t, 'xyz', { procedures })
    let readers
    const result = x.transaction(async (tx) => {
      await run(tx, 'y', (sub) => Promise.all(Array.from('xyz', (node) => addAt(sub, node))))
      readers = Object.entries({ A: x, B: y, C: z }).map(([key, { db }]) =>
        db.transaction((reader) => reader.get(key)),
      )
      t.ok(await isPending(Promise.race(readers)))
      throw FAILURE
    })
    await t.rejects(result, FAILURE)
    t.strictSame(await Promise.all(readers), [100, 200, 300])
  },
)

t.test('a failure undoes just the calls from its catcher down, at every depth', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz', { procedures })
  const path = 'xyzxy'
  for (let thrower = 1; thrower < path.length; thrower++) {
    for (let catcher = 0; catcher < thrower; catcher++) {
      const level = async (tx, depth) => {
        for (const node of 'xyz') await tx.at(node).put(KEYS[node], `${thrower} ${depth}`)
        if (depth + 1 < path.length) {
          const call = run(tx, path[depth + 1], (sub) => level(sub, depth + 1))
          await (depth === catcher ? t.rejects(call, { message: FAILURE.message }) : call)
        }
        if (depth === thrower) throw FAILURE
      }
      await x.transaction((tx) => level(tx, 0))
      const last = `${thrower} ${catcher}`
      t.strictSame(contentsOf(x, y, z), { A: last, B: last, C: last })
    }
  }
})

t.test('of calls at once, the one that throws takes only its own writes', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz', { procedures, objects: {} })
  const allHaveWritten = barrier(3)
  const child = (key) => async (sub) => {
    await Promise.all([sub.put(key, 1), sub.at('x').put(`${key} at x`, 1)])
    await allHaveWritten()
    if (key === 'b') throw FAILURE
  }
  await x.transaction((tx) =>
    Promise.allSettled([
      run(tx, 'y', child('a')),
      run(tx, 'y', child('b')),
      run(tx, 'z', child('c')),
    ]),
  )
  t.strictSame(contentsOf(x, y, z), { a: 1, 'a at x': 1, c: 1, 'c at x': 1 })
})

t.test('siblings on several nodes that increment one counter are serializable', async (t) => {
  const { x, z } = await withNodes(t, 'xyz', { procedures })
  const increment = async (sub) => sub.at('z').put('C', (await sub.at('z').get('C')) + 1)
  const sibling = (tx, i) =>
    i % 4 === 3 ? tx.transaction(increment) : run(tx, 'xyz'[i % 4], increment)
  await x.transaction((tx) => Promise.all(times(20, (i) => sibling(tx, i))))
  t.equal(z.db.get('C'), 320)
})

t.test('a call that is forgotten aborts its caller, whether it runs on or fails', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { procedures })
  const running = (tx) => void addByCall(tx, 'y')
  const failed = async (tx) => {
    const hasThrown = latch()
    void run(tx, 'y', () => fail().finally(hasThrown.open))
    await hasThrown
    await addAt(tx, 'y')
  }
  for (const work of [running, failed, (tx) => run(tx, 'y', running)])
    t.equal(await outcome(x.transaction(work)), 'PACT_ABORTED')
  await atRest(x, y)
  t.equal(y.db.get('B'), 200)
})

t.test("an orphan's signal fires, and it can do nothing more", async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz', { procedures })
  const endings = {
    'the caller throws': (tx, call) => Promise.race([call(tx), call.started.then(fail)]),
    'the caller returns': (tx, call) => {
      void call(tx)
      return call.started
    },
    'an ancestor is aborted': (tx, call) => {
      const controller = new AbortController()
      void call.started.then(() => controller.abort())
      return outcome(tx.transaction(call, { signal: controller.signal }))
    },
  }
  for (const [ending, work] of Object.entries(endings)) {
    const [started, lastWrite] = [latch(), latch()]
    const orphan = async (sub) => {
      await addAt(sub, 'z')
      started.open()
      await once(sub.signal, 'abort')
      lastWrite.open(outcome(addAt(sub, 'x')))
    }
    const call = (tx) => run(tx, 'y', (sub) => run(sub, 'z', orphan))
    await outcome(x.transaction((tx) => work(tx, Object.assign(call, { started }))))
    t.equal(await lastWrite, 'PACT_ABORTED', ending)
    await atRest(x, y, z)
  }
  t.strictSame(contentsOf(x, y, z), { A: 100, B: 200, C: 300 })
})

t.test('if a node closes during a call, the caller can catch that and commit', async (t) => {
  const { x, y, z } = await withNodes(t, 'xyz', { procedures, timeout: 200 })
  let signal
  await x.transaction(async (tx) => {
    await addAt(tx, 'x')
    const call = run(tx, 'y', async (sub) => {
      signal = sub.signal
      for (const node of 'xyz') await addAt(sub, node, 50)
      void y.node.close()
      await latch()
    })
    await t.rejects(call, { code: 'PACT_UNREACHABLE', message: /"y"/ })
    await Promise.all([addAt(tx, 'x'), addAt(tx, 'z')])
  })
  t.ok(signal.aborted)
  t.strictSame(contentsOf(x, y, z), { A: 102, B: 200, C: 301 })
})

t.test('a call that has returned cannot commit once its node has lost its work', async (t) => {
  const { x, y, transport } = await withNodes(t, 'xy', { procedures })
  for (const afterwards of [() => undefined, (tx) => outcome(addByCall(tx, 'y'))]) {
    const result = x.transaction(async (tx) => {
      await Promise.all([addAt(tx, 'x'), addByCall(tx, 'y')])
      await y.node.close()
      y.node = await federate(y.db, { name: 'y', transport, procedures })
      await afterwards(tx)
    })
    await t.rejects(result, { code: 'PACT_UNREACHABLE', message: /"y"/ })
  }
  t.strictSame(contentsOf(x, y), { A: 100, B: 200 })
})

t.test('calls nest 256 deep and no deeper', async (t) => {
  const descend = (tx, left) =>
    left === 0 ? add(tx, 'deep', 1) : tx.call('xy'[(left - 1) % 2], 'descend', left - 1)
  const { x, y } = await withNodes(t, 'xy', { procedures: { descend } })
  await t.rejects(
    y.transaction((tx) => descend(tx, 257)),
    { code: 'PACT_LIMIT', message: /256/ },
  )
  await x.transaction((tx) => descend(tx, 256))
  t.equal(x.db.get('deep'), 1)
})

unless(t, 'optimistic').test(
  'what a failed child read stays locked, and what it only wrote does not',
  async (t) => {
    const { x, y } = await withNodes(t, 'xyz', { procedures })
    const reads = [(there) => there.get('B'), (there) => collect(there.range({ prefix: 'B' }))]
    const starts = [
      (tx, child) => tx.transaction(child),
      (tx, child) => run(tx, 'y', child),
      (tx, child) => run(tx, 'z', child),
      (tx, child) => run(tx, 'z', (sub) => run(sub, 'y', child)),
    ]
    for (const [i, start] of starts.entries()) {
      const child = async (sub) => {
        await sub.at('y').put('written', 0)
        await reads[i % 2](sub.at('y'))
        throw FAILURE
      }
      let deposit
      await x.transaction(async (tx) => {
        await outcome(start(tx, child))
        await y.db.put('written', 1)
        deposit = y.db.put('B', i)
        t.ok(await isPending(deposit), 'the parent may act on the error, so its reason must hold')
      })
      await deposit
    }
  },
)

t.test("there is no write skew through a failed call's reads", async (t) => {
  const { x, y } = await withNodes(t, 'xy', { procedures })
  const bothHaveChecked = barrier(2)
  const claimUnlessTaken = (other) => async (tx) => {
    const check = async (sub) => (await sub.has('claim')) || fail()
    const isFree = (await outcome(run(tx, other, check))) !== 'ok'
    await bothHaveChecked()
    if (isFree) await tx.put('claim', true)
  }
  await Promise.all([x.transaction(claimUnlessTaken('y')), y.transaction(claimUnlessTaken('x'))])
  t.equal([x, y].filter(({ db }) => db.has('claim')).length, 1)
})

/** Works that each take one node's account and then the next one's, and a log of their runs. */
function cycle(names, step) {
  const [allHoldOne, runs] = [barrier(names.length), []]
  const works = Array.from(names, (name, i) => async (tx) => {
    runs.push(name)
    await step(tx, name)
    await allHoldOne()
    await step(tx, names[(i + 1) % names.length])
  })
  return { works, runs }
}

for (const [how, step] of Object.entries({ at: addAt, call: addByCall })) {
  under(t, 'locking').test(
    `in a deadlock through ${how}, only the youngest runs again`,
    async (t) => {
      const { x, y, z } = await withNodes(t, 'xyz', { procedures })
      for (const names of ['xy', 'yz', 'xyz', 'zyx']) {
        const { works, runs } = cycle(names, step)
        await Promise.all(works.map((work) => x.transaction(work)))
        t.strictSame(runs, [...names, names.at(-1)])
      }
      t.strictSame(contentsOf(x, y, z), { A: 106, B: 208, C: 306 })
    },
  )

  under(t, 'locking').test(
    `a deadlock through ${how} among several coordinators has one victim`,
    async (t) => {
      const sites = await withNodes(t, 'xyz', { procedures })
      for (const names of ['xy', 'xyz']) {
        const { works, runs } = cycle(names, step)
        await Promise.all(works.map((work, i) => sites[names[i]].transaction(work)))
        t.equal(runs.length, names.length + 1)
      }
      t.strictSame(contentsOf(sites.x, sites.y, sites.z), { A: 104, B: 204, C: 302 })
    },
  )

  t.test(`of siblings in a deadlock through ${how}, only the youngest runs again`, async (t) => {
    const { x, y, z } = await withNodes(t, 'xyz', { procedures })
    for (const names of ['yz', 'xyz']) {
      const { works, runs } = cycle(names, step)
      await x.transaction((tx) => Promise.all(works.map((work) => tx.transaction(work))))
      t.strictSame(runs, [...names, names.at(-1)])
    }
    t.strictSame(contentsOf(x, y, z), { A: 102, B: 204, C: 304 })
  })
}

under(t, 'locking').test(
  'a deadlock across nodes is found through a plain transaction',
  async (t) => {
    const { x, y } = await withNodes(t, 'xy')
    for (const order of ['012', '120', '201']) {
      const allHoldOne = barrier(3)
      let runs = 0
      const take = (first, second) => async (tx) => {
        runs++
        await first(tx)
        await allHoldOne()
        await second(tx)
      }
      const [a, b] = [(tx) => addAt(tx, 'x'), (tx) => addAt(tx, 'y')]
      const starts = [
        () => x.transaction(take(a, b)),
        () =>
          y.db.transaction(
            take(
              (tx) => add(tx, 'B', 1),
              (tx) => add(tx, 'D', 1),
            ),
          ),
        () => x.transaction(take((tx) => add(tx.at('y'), 'D', 1), a)),
      ]
      await Promise.all(Array.from(order, (i) => starts[i]()))
      t.equal(runs, 4)
    }
    t.strictSame(contentsOf(x, y), { A: 106, B: 206, D: 6 })
  },
)

// Under 'timeout' each of its many deadlocks would last for all of that long lockTimeout.
unless(t, 'timeout').test(
  'many clients on hot keys all get through, and every audit adds up',
  async (t) => {
    const store = { durability: 'relaxed', lockTimeout: 120_000 }
    const { x, y, z } = await withNodes(t, 'xyz', { procedures, store })
    const readThenWrite = async (tx, node, amount) => {
      const balance = await tx.at(node).get(KEYS[node])
      await turn()
      await tx.at(node).put(KEYS[node], balance + amount)
    }
    const steps = [
      addAt,
      readThenWrite,
      (tx, node, amount) => run(tx, node, (sub) => readThenWrite(sub, node, amount)),
      (tx, node, amount) => tx.transaction((sub) => addAt(sub, node, amount)),
    ]
    const audit = async (tx) => {
      const balances = await Promise.all(Array.from('xyz', (node) => tx.at(node).get(KEYS[node])))
      return balances[0] + balances[1] + balances[2]
    }
    const totals = new Set()
    const client = async (i) => {
      const [site, step] = [[x, y, z][i % 3], steps[i % 4]]
      for (const [from, to] of i % 5 < 2 ? ['xy', 'yz', 'zx'] : ['zy', 'yx', 'xz']) {
        await site.transaction((tx) => step(tx, from, -i).then(() => step(tx, to, i)))
        totals.add(await site.transaction(audit))
      }
    }
    await Promise.all(times(12, client))
    await atRest(x, y, z)
    t.strictSame([...totals], [600])
    t.strictSame(contentsOf(x, y, z), { A: 100, B: 200, C: 300 })
  },
)

t.test('nodes that share a secret commit over tcp, and one with another is refused', async (t) => {
  const peers = { x: await freeAddress(), y: await freeAddress(), z: await freeAddress() }
  const over = (name, secret) => ({ transport: tcp({ listen: peers[name], peers, secret }) })
  const secret = 'correct horse battery staple'
  const each = { x: over('x', secret), y: over('y', secret), z: over('z', `in${secret}`) }
  const { x, y, z } = await withNodes(t, 'xyz', { procedures, each })
  await x.transaction(async (tx) => {
    await addAt(tx, 'y', 4)
    await run(tx, 'y', (sub) => addAt(sub, 'x', -4))
  })
  t.strictSame(contentsOf(x, y), { A: 96, B: 204 })
  const refusal = { code: 'PACT_UNREACHABLE', message: /secret/ }
  await t.rejects(
    x.transaction((tx) => addAt(tx, 'z')),
    refusal,
  )
  await t.rejects(
    z.transaction((tx) => addAt(tx, 'z').then(() => addAt(tx, 'x'))),
    refusal,
  )
  t.strictSame([x.db.get('A'), contents(z.db)], [96, { C: 300 }])
})
