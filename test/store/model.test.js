import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { collect } from '../support/async.js'
import { checkProperty } from '../support/seeds.js'
import { crashImage, newDirectory, openAsConfigured } from '../support/stores.js'

const GIVE_UP = new Error('gives up')

const key = fc.constantFrom('', 'a', 'ab', 'b', 'c', 'd', 'é')
const value = fc.oneof(
  fc.nat(),
  fc.record({ n: fc.nat(), text: fc.string() }, { noNullPrototype: true }),
)
const bounds = fc.record(
  { gte: key, lt: key, reverse: fc.boolean(), limit: fc.nat(4) },
  { requiredKeys: [] },
)
const tagged = (kind, fields) => fc.record({ kind: fc.constant(kind), ...fields })
const write = fc.oneof(
  { weight: 2, arbitrary: tagged('put', { key, value }) },
  { weight: 2, arbitrary: tagged('delete', { key }) },
  tagged('putMany', { entries: fc.array(fc.tuple(key, value), { maxLength: 5 }) }),
  tagged('deleteRange', { gte: key, lt: fc.option(key, { nil: undefined }) }),
)

const { work } = fc.letrec((tie) => ({
  work: tagged('transaction', {
    steps: fc.array(tie('step'), { maxLength: 6 }),
    throws: fc.boolean(),
  }),
  step: fc.oneof(
    { maxDepth: 3 },
    write,
    tagged('update', { key }),
    tagged('get', { key }),
    tagged('getMany', { keys: fc.array(key, { maxLength: 4 }) }),
    tagged('range', { bounds }),
    tie('work'),
  ),
}))

const action = fc.oneof(
  { weight: 2, arbitrary: write },
  { weight: 4, arbitrary: work },
  tagged('prepare', {
    work,
    upset: fc.constantFrom('checkpoint', 'crash', 'reopen'),
    commits: fc.boolean(),
  }),
  tagged('snapshot', {}),
  tagged('checkpoint', {}),
  tagged('reopen', {}),
  tagged('crash', {}),
)

function rangeOf(model, { gte = '', lt = '\uffff', reverse, limit } = {}) {
  const entries = [...model]
    .filter(([k]) => gte <= k && k < lt)
    .sort(([a], [b]) => (a < b ? -1 : 1))
  return (reverse ? entries.reverse() : entries).slice(0, limit)
}

async function checkRange(reader, model, options) {
  const { gte, lt } = options
  const expected = rangeOf(model, options)
  assert.equal(await reader.count({ gte, lt }), rangeOf(model, { gte, lt }).length)
  assert.deepEqual(
    await collect(reader.keys({ ...options })),
    expected.map(([k]) => k),
  )
  assert.deepEqual(await collect(reader.range({ ...options })), expected)
}

/** Does a step on a store or a transaction, and returns the model as it then is. */
async function perform(target, model, step) {
  const next = new Map(model)
  if (step.kind === 'put') await target.put(step.key, next.set(step.key, step.value).get(step.key))
  if (step.kind === 'delete') await target.delete(step.key).then(() => next.delete(step.key))
  if (step.kind === 'update') {
    next.set(step.key, [model.get(step.key)])
    assert.deepEqual(await target.update(step.key, (old) => [old]), next.get(step.key))
  }
  if (step.kind === 'get') assert.deepEqual(await target.get(step.key), model.get(step.key))
  if (step.kind === 'putMany') {
    await target.putMany(step.entries)
    for (const [k, v] of step.entries) next.set(k, v)
  }
  if (step.kind === 'deleteRange') {
    for (const [k] of rangeOf(model, step)) next.delete(k)
    assert.equal(await target.deleteRange({ gte: step.gte, lt: step.lt }), model.size - next.size)
  }
  if (step.kind === 'getMany')
    assert.deepEqual(
      await target.getMany(step.keys),
      step.keys.map((k) => model.get(k)),
    )
  if (step.kind === 'range') await checkRange(target, model, step.bounds)
  if (step.kind !== 'transaction') return next
  return target
    .transaction(async (tx) => {
      const after = await performAll(tx, model, step.steps)
      return step.throws ? Promise.reject(GIVE_UP) : after
    })
    .catch((error) => (error === GIVE_UP ? model : Promise.reject(error)))
}

async function performAll(tx, model, steps) {
  for (const step of steps) model = await perform(tx, model, step)
  return model
}

async function matchesModel(durability, actions) {
  const options = { durability, onWarning: (warning) => warnings.push(warning) }
  const warnings = []
  let directory = newDirectory()
  let db = await openAsConfigured(directory, options)
  let model = new Map()
  let snapshots = []

  const upset = async (kind) => {
    if (kind === 'checkpoint') return db.checkpoint()
    if (kind === 'crash') directory = crashImage(directory)
    await db.close()
    snapshots = []
    db = await openAsConfigured(directory, options)
  }

  try {
    for (const action of actions) {
      if (action.kind === 'snapshot') {
        snapshots.push([db.snapshot(), model])
      } else if (action.kind === 'prepare') {
        const tx = db.begin()
        const after = await performAll(tx, model, action.work.steps)
        const isYes = (await tx.prepare('id')) === 'yes'
        await upset(action.upset)
        assert.deepEqual([...db.range()], rangeOf(model))
        assert.equal(
          await (action.commits ? db.commitPrepared('id') : db.abortPrepared('id')),
          isYes,
        )
        if (action.commits) model = after
      } else if (['checkpoint', 'reopen', 'crash'].includes(action.kind)) {
        await upset(action.kind)
      } else {
        model = await perform(db, model, action)
      }
      for (const [reader, expected] of [[db, model], ...snapshots]) {
        assert.deepEqual([...reader.range()], rangeOf(expected))
        await checkRange(reader, expected, { gte: 'ab', lt: 'd', reverse: true })
        assert.deepEqual([reader.size, reader.get('a')], [expected.size, expected.get('a')])
      }
    }
    assert.deepEqual([warnings, db.inDoubt()], [[], []])
  } finally {
    await db.close()
  }
}

t.test(
  'random operations, nesting, prepares, checkpoints and reopens match a plain model',
  async (t) => {
    const actions = fc.array(action, { maxLength: 30, size: 'max' })
    await checkProperty(
      t,
      150,
      fc.asyncProperty(fc.constantFrom('strict', 'relaxed'), actions, matchesModel),
    )
  },
)
