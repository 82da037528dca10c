import t from 'tap'
import { barrier, isPending, latch, outcome, sleep, times, turn, until } from '../support/async.js'
import { afterCrash, contents, crashImage, newStore, putAll } from '../support/stores.js'
import { add, atRest, contentsOf, inlineProcedures, startNode, withNodes } from './support/nodes.js'
import { unless } from '../support/schemes.js'

const FAILURE = new Error('cannot pay')
const { procedures, run } = inlineProcedures()

const fail = () => Promise.reject(FAILURE)
const addIn = async (tx, name, key, amount = 1) => add(await tx.use(name), key, amount)

/** A participant in memory, with no `nest`. Each hook first awaits its namesake in `before`. */
function ledger(before = {}) {
  const [calls, entries, prepared] = [[], [], new Map()]
  const enter = (hook, argument) => calls.push(hook) && before[hook]?.(argument)
  const decide = (hook, use) => async (id) => {
    await enter(hook, id)
    use(prepared.get(id) ?? [])
    return prepared.delete(id)
  }
  return {
    calls,
    entries,
    prepared,
    async begin(context) {
      await enter('begin', context)
      const notes = []
      return {
        note: (entry) => notes.push(entry),
        abort: async () => void (await enter('abort')),
        async prepare(id) {
          await enter('prepare', id)
          if (notes.length > 0) prepared.set(id, notes)
          return notes.length > 0 ? 'yes' : 'read-only'
        },
      }
    },
    async inDoubt() {
      await before.inDoubt?.()
      return Array.from(prepared.keys(), (id) => ({ id, since: new Date() }))
    },
    commitPrepared: decide('commitPrepared', (notes) => entries.push(...notes)),
    abortPrepared: decide('abortPrepared', () => undefined),
  }
}

const note = async (tx, name, entry) => void (await tx.use(name)).note(entry)

/** A hook that does this the first time, and nothing after that. */
function atFirst(behave) {
  let calls = 0
  return () => (calls++ === 0 ? behave() : undefined)
}

/** x and y, which both have a store with P = 10 as their participant `archive`. */
async function withArchive(t, { participants, storeOptions, ...options } = {}) {
  const archive = await newStore(t, { recovery: 'shadow', ...storeOptions })
  await putAll(archive.db, { P: 10 })
  const all = { archive: archive.db, ...participants }
  return { archive, ...(await withNodes(t, 'xy', { procedures, participants: all, ...options })) }
}

const PLACES = {
  'at the coordinator': (tx, work) => work(tx),
  'in a procedure': (tx, work) => run(tx, 'y', work),
}

for (const [place, within] of Object.entries(PLACES)) {
  /** Writes to x, the archive and the participant `book`. */
  const writeAll = (tx) =>
    add(tx, 'A', 1).then(() =>
      within(tx, (sub) => Promise.all([addIn(sub, 'archive', 'P'), note(sub, 'book', 'entry')])),
    )

  t.test(`participants commit with the transaction, or abort with it, ${place}`, async (t) => {
    const contexts = []
    const book = ledger({ begin: (context) => contexts.push(context) })
    const { x, y, archive } = await withArchive(t, { participants: { book } })
    const id = await x.transaction(async (tx) => {
      await writeAll(tx)
      t.equal(archive.db.get('P'), 10)
      return tx.id
    })
    t.strictSame([contentsOf(x, archive), book.entries], [{ A: 101, P: 11 }, ['entry']])
    t.strictSame(book.calls.splice(0), ['begin', 'prepare', 'commitPrepared'])

    await t.rejects(
      x.transaction((tx) => writeAll(tx).then(fail)),
      FAILURE,
    )
    t.equal(await archive.db.transaction((tx) => tx.get('P')), 11)
    await atRest(x, y)
    await until(() => book.calls.length > 1)
    t.strictSame(book.calls, ['begin', 'abort'])
    t.match(contexts, [
      { id, signal: { aborted: false } },
      { id: String, signal: { aborted: true } },
    ])
  })

  t.test(`a No aborts everything, and says who voted it, ${place}`, async (t) => {
    const throwing = () => {
      throw FAILURE
    }
    const branchThat = (prepare) => ({ note() {}, abort: throwing, prepare })
    const noes = [fail, throwing, () => 'no', () => undefined]
    const book = { ...ledger(), begin: () => branchThat(noes.pop()) }
    const { x, y, archive } = await withArchive(t, { participants: { book } })
    while (noes.length > 0) {
      await t.rejects(x.transaction(writeAll), { code: 'PACT_ABORTED', message: /"book"/ })
      await atRest(x, y)
    }
    t.strictSame([contentsOf(x, archive), archive.db.inDoubt()], [{ A: 100, P: 10 }, []])
  })

  t.test(`a participant that votes read-only hears no more, ${place}`, async (t) => {
    const book = ledger()
    const { x, y, archive } = await withArchive(t, { participants: { book } })
    await x.transaction((tx) =>
      within(tx, async (sub) => {
        t.equal(await sub.use('book'), await sub.use('book'))
        await sub.put('copy', await (await sub.use('archive')).get('P'))
      }),
    )
    t.strictSame(book.calls, ['begin', 'prepare'])
    t.equal(contentsOf(x, y).copy, 10)
    await archive.db.put('P', 0)
  })

  t.test(`a begin that throws is the error of use, and nothing commits, ${place}`, async (t) => {
    const book = ledger({ begin: atFirst(fail) })
    const { x, archive } = await withArchive(t, { participants: { book } })
    await t.rejects(x.transaction(writeAll), { message: FAILURE.message })
    await x.transaction(writeAll)
    t.strictSame([contentsOf(x, archive), book.entries], [{ A: 101, P: 11 }, ['entry']])
  })

  t.test(`a prepare that hangs is a No, and is undone if it lands late, ${place}`, async (t) => {
    const landing = latch()
    const book = ledger({ prepare: () => landing })
    const { x } = await withNodes(t, 'xy', { procedures, participants: { book }, timeout: 100 })
    const work = (tx) => add(tx, 'A', 1).then(() => within(tx, (sub) => note(sub, 'book', 1)))
    await t.rejects(x.transaction(work), { code: 'PACT_ABORTED', message: /"book".*100 ms/ })
    await until(() => book.calls.includes('abortPrepared'))
    landing.open()
    await until(() => book.calls.filter((hook) => hook === 'abortPrepared').length > 1)
    await until(() => book.prepared.size === 0)
    t.strictSame([x.db.get('A'), book.entries], [100, []])
  })

  t.test(`a commitPrepared that fails or hangs is tried again, ${place}`, async (t) => {
    for (const trouble of [fail, latch]) {
      const book = ledger({ commitPrepared: atFirst(trouble) })
      const options = { procedures, participants: { book }, timeout: 100 }
      const { x, y } = await withNodes(t, 'xy', options)
      await x.transaction((tx) => within(tx, (sub) => note(sub, 'book', 'entry')))
      await atRest(x, y)
      t.strictSame([book.entries, book.prepared.size], [['entry'], 0])
      const warnings = [...x.warnings, ...y.warnings].map(({ message }) => message).join()
      t.match(warnings, /committed/)
      t.notMatch(warnings, /committed, and is tried again/, 'which would mean a second run')
    }
  })

  t.test(`a conflict inside a store participant makes the work run again, ${place}`, async (t) => {
    const { x, archive } = await withArchive(t)
    for (const meet of [(write) => write, outcome, (write) => void write]) {
      const bothHaveRead = barrier(2)
      const increment = async (tx) => {
        const branch = await tx.use('archive')
        const count = await branch.get('P')
        await bothHaveRead()
        await meet(branch.put('P', count + 1))
      }
      await Promise.all(times(2, () => x.transaction((tx) => within(tx, increment))))
    }
    t.equal(archive.db.get('P'), 16)
  })

  t.test(
    `opposite transfers between a store and a participant get through, ${place}`,
    async (t) => {
      const { x, y, archive } = await withArchive(t)
      const bothHoldOne = barrier(2)
      const steps = [(tx) => add(tx, 'N', 1), (tx) => addIn(tx, 'archive', 'P')]
      const transfer = ([first, second]) =>
        x.transaction((tx) =>
          within(tx, (sub) =>
            first(sub)
              .then(bothHoldOne)
              .then(() => second(sub)),
          ),
        )
      await Promise.all([transfer(steps), transfer(steps.toReversed())])
      t.match(contentsOf(x, y, archive), { N: 2, P: 12 })
    },
  )
}

for (const [other, step] of Object.entries({
  'another participant': (tx) => addIn(tx, 'second', 'N'),
  'another node': (tx) => add(tx.at('y'), 'N', 1),
})) {
  t.test(`opposite transfers between a participant and ${other} get through`, async (t) => {
    const second = await newStore(t)
    const { x, y, archive } = await withArchive(t, { participants: { second: second.db } })
    const bothHoldOne = barrier(2)
    const steps = [step, (tx) => addIn(tx, 'archive', 'P')]
    const transfer = ([one, two]) =>
      outcome(
        x.transaction((tx) =>
          one(tx)
            .then(bothHoldOne)
            .then(() => two(tx)),
        ),
      )
    t.strictSame(await Promise.all([transfer(steps), transfer(steps.toReversed())]), ['ok', 'ok'])
    t.match(contentsOf(y, second, archive), { N: 2, P: 12 })
  })
}

t.test('a timeout ends a transaction whose participant never begins', async (t) => {
  const mayBegin = latch()
  const book = ledger({ begin: () => mayBegin })
  const { x } = await withNodes(t, 'x', { participants: { book } })
  await t.rejects(
    x.transaction((tx) => tx.use('book'), { timeout: 10 }),
    { code: 'PACT_TIMEOUT' },
  )
  mayBegin.open()
  await until(() => book.calls.length > 1)
  t.strictSame(book.calls, ['begin', 'abort'])
})

t.test('an abortPrepared that fails is tried again', async (t) => {
  const [book, refuser] = [ledger({ abortPrepared: atFirst(fail) }), ledger({ prepare: fail })]
  const { x } = await withNodes(t, 'x', { participants: { book, refuser }, timeout: 200 })
  const result = x.transaction((tx) => Promise.all([note(tx, 'book', 1), tx.use('refuser')]))
  await t.rejects(result, { code: 'PACT_ABORTED', message: /"refuser".*cannot pay/ })
  await atRest(x)
  t.strictSame([book.prepared.size, book.entries], [0, []])
})

t.test("a participant's error is the cause of the abort that it brings about", async (t) => {
  const { x } = await withNodes(t, 'x', { participants: { book: ledger({ prepare: fail }) } })
  const error = await x.transaction((tx) => note(tx, 'book', 1)).catch((error) => error)
  t.strictSame([error.code, error.cause?.message], ['PACT_ABORTED', FAILURE.message])
})

t.test("a branch's writes need not be awaited, and one that fails is a No", async (t) => {
  const { x, archive } = await withArchive(t)
  const put = (value) => async (tx) => {
    void tx.put('A', String(value))
    void (await tx.use('archive')).put('P', value)
  }
  await x.transaction(put(1))
  await t.rejects(x.transaction(put(undefined)), { message: /undefined/ })
  t.strictSame(contentsOf(x, archive), { A: '1', P: 1 })
})

t.test("a helper that is not awaited cannot commit half of a participant's writes", async (t) => {
  const { x, archive } = await withArchive(t)
  const holder = archive.db.begin()
  await holder.put('P', 0)
  const helper = async (tx) => {
    void tx.put('A', 0)
    const branch = await tx.use('archive')
    await branch.put('P', (await branch.get('P')) + 100)
  }
  const result = outcome(x.transaction((tx) => void outcome(helper(tx))))
  await isPending(result)
  await holder.abort()
  t.strictSame([await result, contentsOf(x, archive)], ['PACT_ABORTED', { A: 100, P: 10 }])
})

t.test("of the subtransactions that use a store, just the survivors' writes stand", async (t) => {
  const { x, archive } = await withArchive(t, { storeOptions: { durability: 'relaxed' } })
  const names = ['T', 'T1', 'T11', 'T12', 'T2']
  const starts = [
    (tx, work) => tx.transaction(work),
    (tx, work) => run(tx, 'y', (sub) => run(sub, 'x', work)),
  ]
  // For each, bits that say whether it uses the store, and whether it then aborts.
  for (const [users, aborters] of [
    ['11111', '00000'],
    ['11111', '00101'],
    ['11111', '01000'],
    ['10110', '00010'],
    ['10101', '01000'],
    ['00111', '00100'],
    ['00111', '01000'],
    ['01011', '00011'],
  ]) {
    const has = (bits, name) => bits[names.indexOf(name)] === '1'
    const survives = (name) => !names.some((n) => name.startsWith(n) && has(aborters, n))
    for (const start of starts) {
      const work = (name) => async (tx) => {
        if (has(users, name)) await (await tx.use('archive')).update('P', (list) => [...list, name])
        for (const child of names.filter((n) => n.slice(0, -1) === name))
          await outcome(start(tx, work(child)))
        if (has(aborters, name)) throw FAILURE
      }
      await archive.db.put('P', [])
      await x.transaction(work('T'))
      t.strictSame(
        archive.db.get('P'),
        names.filter((name) => has(users, name) && survives(name)),
      )
    }
  }
})

t.test('siblings that use one participant are serializable', async (t) => {
  const { x, archive } = await withArchive(t)
  const sibling = (i) => async (sub) => {
    const branch = await sub.use('archive')
    await branch.put('P', (await branch.get('P')) + 1)
    if (i % 3 === 0) throw FAILURE
  }
  await x.transaction((tx) => Promise.allSettled(times(9, (i) => tx.transaction(sibling(i)))))
  await x.transaction((tx) => Promise.allSettled(times(9, (i) => run(tx, 'y', sibling(i)))))
  t.equal(archive.db.get('P'), 22)
})

t.test('without nest, a failed child can take only a branch of its own with it', async (t) => {
  const book = ledger()
  const { x } = await withNodes(t, 'x', { participants: { book } })
  const failingChild = (tx) => outcome(tx.transaction((sub) => note(sub, 'book', 0).then(fail)))
  await x.transaction(async (tx) => {
    await failingChild(tx)
    await tx.transaction((sub) => note(sub, 'book', 'first'))
    await note(tx, 'book', 'second')
    await tx.transaction((sub) => note(sub, 'book', 'third'))
  })
  const shared = x.transaction(async (tx) => {
    await Promise.all([tx.put('A', 0), note(tx, 'book', 'lost')])
    await failingChild(tx)
  })
  await t.rejects(shared, { code: 'PACT_ABORTED', message: /"book".*nest\(\)/ })
  t.strictSame([book.entries, x.db.get('A')], [['first', 'second', 'third'], 100])
})

for (const isFirst of [false, true]) {
  const who = isFirst ? 'the first to use it' : 'after its parent'
  unless(t, 'optimistic').test(
    `what a failed child read in a store participant stays locked, ${who}`,
    async (t) => {
      const { x, archive } = await withArchive(t)
      let deposit
      await x.transaction(async (tx) => {
        if (!isFirst) await tx.use('archive')
        await outcome(tx.transaction(async (sub) => (await sub.use('archive')).get('P').then(fail)))
        deposit = archive.db.put('P', 500)
        await archive.db.put('later', 1)
        t.ok(await isPending(deposit), 'the parent may act on the error, so its reason must hold')
      })
      await deposit
    },
  )
}

for (const [hook, expected] of [
  ['prepare', { A: 100, P: 10 }],
  ['commitPrepared', { A: 101, P: 11 }],
]) {
  t.test(`federate finishes only its own transactions after a crash in ${hook}`, async (t) => {
    const archive = await newStore(t)
    await putAll(archive.db, { P: 10 })
    const stranger = archive.db.begin()
    await stranger.put('S', 1)
    await stranger.prepare('of a stranger')
    const [reached, mayGoOn] = [barrier(3), latch()]
    const stop = () => reached().then(() => mayGoOn)
    const participantsOf = (db) => ({ archive: db, book: ledger() })
    const stopping = () => ({
      archive: {
        begin: (context) => archive.db.begin(context),
        inDoubt: () => archive.db.inDoubt(),
        commitPrepared: (id) => stop().then(() => archive.db.commitPrepared(id)),
        abortPrepared: (id) => archive.db.abortPrepared(id),
      },
      book: ledger(hook === 'prepare' ? { prepare: stop } : {}),
    })
    const each = { x: { participants: stopping() }, z: { participants: stopping() } }
    const { x, z } = await withNodes(t, 'xz', { each, timeout: 60_000 })
    const running = Object.entries({ P: x, Q: z }).map(([key, site]) =>
      site.transaction((tx) =>
        Promise.all([add(tx, 'A', 1), addIn(tx, 'archive', key), tx.use('book')]),
      ),
    )
    await reached()
    await until(() => archive.db.inDoubt().length === 3)
    const [directory, reopening] = [crashImage(x.directory), afterCrash(t, archive.directory)]
    mayGoOn.open()
    await Promise.all(running)

    const reopened = await reopening
    const again = await startNode(t, {
      name: 'x',
      directory,
      participants: participantsOf(reopened.db),
    })
    t.strictSame(contentsOf(again, reopened), expected)
    const left = reopened.db.inDoubt().map(({ id }) => id)
    t.strictSame([left.length, left.includes('of a stranger')], [2, true])
    await atRest(again)
  })
}

t.test('a participant that is down does not stop federate, and is asked again', async (t) => {
  const book = ledger({ commitPrepared: fail })
  const first = await startNode(t, { name: 'x', participants: { book } })
  await first.transaction((tx) => note(tx, 'book', 'entry'))
  await first.db.close()

  let isDown = true
  const whileDown = () => (isDown ? fail() : undefined)
  const restarted = ledger({ inDoubt: whileDown, commitPrepared: whileDown })
  for (const [id, notes] of book.prepared) restarted.prepared.set(id, notes)
  const { directory } = first
  const participants = { book: restarted }
  const x = await startNode(t, { name: 'x', directory, participants, timeout: 100 })
  await x.transaction((tx) => tx.put('A', 1))
  t.match(x.warnings[0], { message: /"book".*cannot pay/ })
  isDown = false
  await atRest(x)
  t.strictSame([restarted.entries, contents(x.db)], [['entry'], { A: 1 }])
})

t.test('a participant that cannot say what it has in doubt counts as one', async (t) => {
  let isDown = true
  const book = ledger({ inDoubt: () => (isDown ? fail() : undefined) })
  const x = await startNode(t, { name: 'x', participants: { book }, timeout: 100 })
  t.equal(x.node.stats().inDoubt, 1)
  isDown = false
  await until(() => x.node.stats().inDoubt === 0)
})

t.test('the work may go on after a begin that fails, hangs or gives no branch', async (t) => {
  const troubles = [
    [fail, /cannot pay/],
    [latch, /100 ms/],
    [() => undefined, /must give a branch/],
  ]
  for (const [trouble, message] of troubles) {
    const book = ledger()
    const begins = [book.begin, trouble]
    const participants = { book: { ...book, begin: (context) => begins.pop()(context) } }
    const { x } = await withNodes(t, 'x', { participants, timeout: 100 })
    await x.transaction(async (tx) => {
      await t.rejects(tx.use('book'), { message })
      await note(tx, 'book', 'entry')
    })
    t.strictSame(book.entries, ['entry'])
  }
})

t.test("a child's failed write to a store participant fails only the child", async (t) => {
  const { x, archive } = await withArchive(t)
  const careless = async (sub) => void (await sub.use('archive')).put('P', undefined)
  await x.transaction(async (tx) => {
    await addIn(tx, 'archive', 'P')
    for (const child of [careless, (sub) => sub.transaction(careless)])
      t.equal(await outcome(tx.transaction(child)), 'PACT_INVALID_VALUE')
  })
  t.equal(archive.db.get('P'), 11)
})

t.test("a store's branch cannot be committed or prepared by itself", async (t) => {
  const { x, archive } = await withArchive(t)
  for (const end of ['commit', 'prepare']) {
    const work = async (tx) => {
      await Promise.all([add(tx, 'A', 1), addIn(tx, 'archive', 'P')])
      await outcome((await tx.use('archive'))[end]('id'))
    }
    await t.rejects(x.transaction(work), {
      name: 'TypeError',
      message: /by its transaction alone\. Do not call its commit/,
    })
  }
  t.strictSame([contentsOf(x, archive), archive.db.inDoubt()], [{ A: 100, P: 10 }, []])
})

t.test("a child's savepoints are ended before its parent goes on", async (t) => {
  const statements = []
  const issue = (statement) => turn().then(() => turn(statements.push(statement)))
  const operations = {
    insert: (row) => statements.push(row),
    nest: () => issue('savepoint').then(() => part),
  }
  const part = { ...operations, commit: () => issue('release'), abort: () => issue('rollback') }
  const sql = { ...ledger(), begin: () => ({ ...operations, abort() {}, prepare: () => 'yes' }) }
  const { x } = await withNodes(t, 'xy', { procedures, participants: { sql } })
  const controller = new AbortController()
  const failing = (sub) => sub.use('sql').then(fail)
  const children = [
    (tx) => tx.transaction((sub) => sub.transaction(failing)),
    (tx) => run(tx, 'y', (sub) => run(sub, 'x', failing)),
    (tx) =>
      tx.transaction((sub) => sub.use('sql').then(() => controller.abort()), {
        signal: controller.signal,
      }),
  ]
  for (const child of children) {
    await x.transaction(async (tx) => {
      const branch = await tx.use('sql')
      await outcome(child(tx))
      branch.insert('parent')
    })
    t.strictSame(statements.splice(0).slice(-2), ['rollback', 'parent'])
  }
  const succeeding = (sub) => sub.use('sql').then(() => undefined)
  for (const child of [
    (tx) => tx.transaction(succeeding),
    (tx) => run(tx, 'y', (sub) => run(sub, 'x', succeeding)),
  ]) {
    await x.transaction(async (tx) => {
      const branch = await tx.use('sql')
      await child(tx)
      branch.insert('parent')
    })
    t.strictSame(statements.splice(0).slice(-2), ['release', 'parent'])
  }
})

t.test('a remote branch that cannot be undone in part says so', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures, participants: { book: ledger() } })
  const work = async (tx) => {
    await run(tx, 'y', (sub) => note(sub, 'book', 1))
    await outcome(run(tx, 'y', (sub) => note(sub, 'book', 2).then(fail)))
  }
  await t.rejects(x.transaction(work), { code: 'PACT_ABORTED', message: /"book".*nest\(\)/ })
})

t.test('an abort reaches a branch that is still preparing', async (t) => {
  const [isPreparing, isAborted, controller] = [latch(), latch(), new AbortController()]
  const book = ledger({
    prepare: () => (isPreparing.open(), isAborted.then(fail)),
    abort: isAborted.open,
  })
  const { x } = await withNodes(t, 'x', { participants: { book }, timeout: 600_000 })
  const result = outcome(x.transaction((tx) => note(tx, 'book', 1), { signal: controller.signal }))
  await isPreparing
  controller.abort()
  await atRest(x)
  t.equal(await result, 'PACT_ABORTED')
})

t.test(
  'a forgotten function that keeps waiting on a store commits and locks nothing',
  async (t) => {
    const { x, archive } = await withArchive(t)
    const keys = ['a', 'b', 'c']
    const holders = keys.map(() => archive.db.begin())
    await Promise.all(holders.map((holder, i) => holder.put(keys[i], 1)))
    const helper = async (branch) => {
      void branch.put('debit', 1)
      for (const key of keys) await branch.get(key)
      await branch.put('credit', 1)
    }
    const result = outcome(
      x.transaction(async (tx) => void outcome(helper(await tx.use('archive')))),
    )
    for (const holder of holders) await isPending(result).then(() => holder.abort())
    t.strictSame([await result, contents(archive.db)], ['PACT_ABORTED', { P: 10 }])
    await putAll(archive.db, { a: 0, b: 0, c: 0 })
  },
)

t.test('a conflict in a store participant counts, whatever the work then throws', async (t) => {
  const { x, archive } = await withArchive(t)
  for (const within of [(tx, work) => work(tx), (tx, work) => outcome(tx.transaction(work))]) {
    const bothHaveRead = barrier(2)
    const increment = async (tx) => {
      const branch = await tx.use('archive')
      const count = await branch.get('P')
      await bothHaveRead()
      await branch.put('P', count + 1).catch(fail)
    }
    await Promise.all(times(2, () => x.transaction((tx) => within(tx, increment))))
  }
  t.equal(archive.db.get('P'), 14)
})

t.test('a branch that one use has given up on is not given to another', async (t) => {
  const mayBegin = latch()
  const book = ledger({ begin: atFirst(() => mayBegin) })
  const { x } = await withNodes(t, 'x', { participants: { book }, timeout: 200 })
  await x.transaction(async (tx) => {
    const first = outcome(tx.use('book')).then(mayBegin.open)
    await sleep(20)
    // On a slow machine both may time out together.
    await Promise.all([first, note(tx, 'book', 'entry').catch(() => note(tx, 'book', 'entry'))])
  })
  t.strictSame(book.entries, ['entry'])
})

t.test(
  'a begin that fails while a long transaction pauses is no unhandled rejection',
  async (t) => {
    const { x } = await withNodes(t, 'x', { participants: { book: ledger({ begin: fail }) } })
    const outcomes = new Set()
    await x.transaction(async (tx) => {
      for (let i = 0; i < 1024; i++) outcomes.add(await tx.use('book').catch((error) => error))
    })
    t.strictSame([...outcomes], [FAILURE])
  },
)

t.test('giving way to a holder that is in no deadlock ends in a timeout', async (t) => {
  const idle = {
    begin: () => ({ prepare: async () => 'read-only', abort: async () => undefined }),
    inDoubt: () => [],
    commitPrepared: async () => false,
    abortPrepared: async () => false,
  }
  const options = { participants: { idle }, timeout: 1000, store: { lockTimeout: 600 } }
  const { x } = await withNodes(t, 'x', options)
  const write = (tx) => tx.use('idle').then(() => tx.put('A', 1))
  const nested = x.transaction(async (tx) => {
    await write(tx)
    await x.transaction(write, { retries: 10 })
  })
  await t.rejects(nested, { code: 'PACT_TIMEOUT', message: /lockTimeout/ })
})

for (const moment of ['before', 'during']) {
  t.test(`a subtransaction that is aborted ${moment} a participant's read tells why`, async (t) => {
    const { x, archive } = await withArchive(t)
    const holder = archive.db.begin()
    await holder.put('P', 0)
    const failure = await x.node.transaction(async (tx) => {
      await addIn(tx, 'archive', 'Q')
      const work = async (sub) => {
        const part = await sub.use('archive')
        // Under a scheme that makes no reader wait, the read after it is the one that fails.
        const waiting = moment === 'during' && part.get('P')
        void sub.put('k', Symbol())
        await waiting
        await turn()
        await part.get('Q')
      }
      return outcome(tx.transaction(work))
    })
    await holder.abort()
    t.strictSame([failure, contents(archive.db)], ['PACT_INVALID_VALUE', { P: 10, Q: 1 }])
  })
}
