import { PactError } from 'pactdb'
import { inProcess } from 'pactdb/federation'
import t from 'tap'
import { packError, unpackError } from '../../dist/federation/messages/payloads.js'
import { releasedUrl } from '../support/released.js'
import { newDirectory } from '../support/stores.js'
import { inlineProcedures, startNode, withNodes } from './support/nodes.js'

const { procedures, run } = inlineProcedures()
const errorAt = (caller, node, thrown) =>
  caller.transaction((tx) => run(tx, node, () => Promise.reject(thrown))).catch((error) => error)

class Overdrawn extends Error {
  name = 'Overdrawn'
  code = 'E_POOR'
  account = 'alice'
  shortfall = 30n
  details = { at: new Date(0), limits: new Map([['daily', 100]]), proof: Buffer.of(0, 255) }
  hint = undefined
}

t.test("an error's own fields arrive, through any number of nodes", async (t) => {
  const { x } = await withNodes(t, 'xyz', { procedures })
  const throughY = (tx) =>
    run(tx, 'y', (sub) => run(sub, 'z', () => Promise.reject(new Overdrawn())))
  for (const error of [
    await errorAt(x, 'y', new Overdrawn()),
    await x.transaction(throughY).catch((error) => error),
  ]) {
    t.strictSame({ ...error }, { ...new Overdrawn() })
  }
  const plain = await errorAt(x, 'y', { message: 'no', status: 402, code: { group: 4 } })
  t.strictSame({ ...plain }, { status: 402, code: { group: 4 } })
  const ours = await errorAt(
    x,
    'y',
    Object.assign(new PactError('PACT_CORRUPT', 'bad'), { offset: 7 }),
  )
  t.strictSame([ours instanceof PactError, ours.offset], [true, 7])
})

t.test('causes arrive as errors, and a cycle of them ends', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  const error = await errorAt(x, 'y', new Error('outer', { cause: new Overdrawn('inner') }))
  t.type(error.cause, Error)
  t.match(error.cause, { message: 'inner', account: 'alice' })
  t.strictSame(Object.keys(error), [])
  const cycle = new Error('again')
  cycle.cause = cycle
  const { cause } = await errorAt(x, 'y', cycle)
  t.strictSame(
    [cause.cause.cause.cause.message, cause.cause.cause.cause.cause],
    ['again', undefined],
  )
})

t.test('a field that cannot travel is left out, and harms no other', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  const thrown = Object.assign(new RangeError('no'), {
    retry: () => undefined,
    url: new URL('https://example.com'),
    huge: Buffer.alloc(2 ** 21),
    first: 'a'.repeat(600_000),
    second: 'b'.repeat(600_000),
    loop: {},
    last: 1,
  })
  thrown.loop.self = thrown.loop
  Object.defineProperty(thrown, 'trap', { enumerable: true, get: () => thrown.no.such.thing })
  Object.defineProperty(thrown, '__proto__', { enumerable: true, value: { isAdmin: true } })
  const error = await errorAt(x, 'y', thrown)
  t.strictSame(Object.keys(error), ['first', 'last'])
  t.strictSame([error instanceof RangeError, error.message, error.isAdmin], [true, 'no', undefined])
})

t.test('an error arrives, whatever is wrong with the list of its fields', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  const fail = () => t.no.such.thing
  for (const thrown of [
    new Proxy(new Overdrawn('no'), { ownKeys: fail }),
    Object.assign(new Overdrawn('no'), { '\ud800': 1 }),
  ]) {
    t.match(await errorAt(x, 'y', thrown), { name: 'Overdrawn', message: 'no', code: 'E_POOR' })
  }
})

t.test('errors that refer to each other are not followed along every path', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  let reads = 0
  const errors = Array.from({ length: 12 }, () => new Error('no'))
  for (const error of errors) {
    for (const [i, other] of errors.entries())
      Object.defineProperty(error, `e${i}`, { enumerable: true, get: () => (reads++, other) })
  }
  const error = await errorAt(x, 'y', Object.assign(errors[0], { status: 402 }))
  t.match(error, { status: 402, e0: { message: 'no' } })
  t.ok(reads <= 1024, `${reads} fields were read`)
})

t.test('no field changes what an error is, or how it is retried', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  const thrown = Object.assign(new PactError('PACT_LIMIT', 'no'), {
    cause: new PactError('PACT_CONFLICT', 'lost'),
    toString: 1,
    constructor: 2,
  })
  Object.defineProperty(thrown, '__proto__', { enumerable: true, value: {} })
  // A label is added to a copy of the error.
  const error = await x
    .transaction((tx) => run(tx, 'y', () => Promise.reject(thrown)), { label: 'pay' })
    .catch((error) => error)
  t.strictSame(
    [error instanceof PactError, Object.keys(error), error.cause],
    [true, ['code'], undefined],
  )

  // Another version might send these.
  const sent = packError({ nam_: 'A', messag_: 'b', cod_: 'c', stac_: 'd', other: 1 })
  const renamed = sent.fields.toString('latin1').replace(/(nam|messag|cod)_/g, '$1e')
  const fields = Buffer.from(renamed.replace('stac_', 'stack'), 'latin1')
  const { name, message, code, stack, other } = unpackError({ ...packError(thrown), fields }, 'y')
  t.strictSame([name, message, code, other], ['PactError', 'no', 'PACT_LIMIT', 1])
  t.match(stack, 'at the node "y"')
})

t.test('errors that share frames keep their own fields', async (t) => {
  const { x } = await withNodes(t, 'xy', { procedures })
  const numbers = Array.from({ length: 100 }, (_, i) => (i % 3 === 0 ? undefined : i))
  const thrown = numbers.map((number) => Object.assign(new Error('no'), number && { number }))
  const errors = await Promise.all(thrown.map((error) => errorAt(x, 'y', error)))
  t.strictSame(
    errors.map(({ number }) => number),
    numbers,
  )
})

t.test('a released node on either side gets the name, message and code', async (t) => {
  const [{ open }, { federate }] = await Promise.all(
    ['index.js', 'federation/index.js'].map((module) => import(releasedUrl(module))),
  )
  const [transport, warnings] = [inProcess(), []]
  const db = await open(newDirectory(), { onWarning: (warning) => warnings.push(warning) })
  const released = await federate(db, { name: 'released', transport, procedures })
  t.teardown(() => db.close())
  const x = await startNode(t, { name: 'x', transport, procedures })

  for (const [caller, callee] of [
    [released, 'x'],
    [x, 'released'],
  ]) {
    const { name, message, code, account } = await errorAt(caller, callee, new Overdrawn('no'))
    t.strictSame([name, message, code, account], ['Overdrawn', 'no', 'E_POOR', undefined])
    // These are more than the window, so the released node also gets `working` without asking.
    let [waiting, meet] = [1500]
    const met = new Promise((resolve) => (meet = resolve))
    const write = (i) => (tx) => (--waiting === 0 && meet(), met.then(() => tx.put(`k${i}`, i)))
    const calls = Array.from({ length: waiting }, (_, i) =>
      caller.transaction((tx) => run(tx, callee, write(i))),
    )
    await Promise.all(calls)
  }
  t.strictSame([db.size, x.db.size, warnings, x.warnings], [1500, 1500, [], []])
})
