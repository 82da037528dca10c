import fc from 'fast-check'
import { open } from 'pactdb'
import t from 'tap'
import { collect } from '../support/async.js'
import { SCHEMES } from '../support/schemes.js'
import { checkProperty } from '../support/seeds.js'
import { contents, newDirectory, putAll } from '../support/stores.js'

const KEYS = [...'abcdefghijkl']
const key = fc.constantFrom(...KEYS)
const scan = fc.record({ gte: key, lte: key, reverse: fc.boolean() }, { requiredKeys: [] })

const { steps } = fc.letrec((tie) => ({
  steps: fc.array(tie('step'), { maxLength: 14, size: 'max' }),
  step: fc.oneof(
    { maxDepth: 2 },
    { weight: 4, arbitrary: fc.record({ take: scan }) },
    { weight: 3, arbitrary: fc.record({ put: key }) },
    { weight: 2, arbitrary: fc.record({ delete: key }) },
    { weight: 2, arbitrary: fc.record({ list: scan, disturbs: fc.boolean() }) },
    { weight: 2, arbitrary: fc.record({ child: tie('steps'), fails: fc.boolean() }) },
  ),
}))

function entriesOf(model, { gte = 'a', lte = 'l', reverse }) {
  const keys = KEYS.filter((key) => key >= gte && key <= lte && model.has(key))
  return (reverse ? keys.reverse() : keys).map((key) => [key, model.get(key)])
}

/** Returns the model as the steps leave it. */
async function run(db, tx, steps, before) {
  let model = new Map(before)
  for (const [i, step] of steps.entries()) {
    if (step.put) {
      await tx.put(step.put, i)
      model.set(step.put, i)
    } else if (step.delete) {
      await tx.delete(step.delete)
      model.delete(step.delete)
    } else if (step.child) {
      const child = await tx.nest()
      const after = await run(db, child, step.child, model)
      await (step.fails ? child.abort() : child.commit())
      if (!step.fails) model = after
    } else {
      const bounds = { gte: 'a', lte: 'l', ...(step.take ?? step.list) }
      const expected = entriesOf(model, bounds).slice(0, step.take ? 1 : Infinity)
      const found = []
      for await (const entry of tx.range({ ...bounds, limit: step.take && 1 })) {
        found.push(entry)
        // A commit or a checkpoint elsewhere moves the objects under the scan's cursor.
        if (step.disturbs) await (db.has('A') ? db.delete('A') : db.put('A', 0))
        if (step.disturbs && found.length === 2) await db.checkpoint()
      }
      if (String(found) !== String(expected)) throw new Error(`It gave ${found}, not ${expected}`)
      if (step.take && found.length > 0) {
        await tx.delete(found[0][0])
        model.delete(found[0][0])
      }
    }
  }
  return model
}

for (const [recovery, scheme] of [
  ['log', 'locking'],
  ['shadow', 'locking'],
  ['log', 'optimistic'],
  ['log', 'timestamp'],
]) {
  t.test(`scans agree with a model as keys come and go (${recovery}, ${scheme})`, async (t) => {
    const db = await open(newDirectory(), { recovery, durability: 'relaxed', ...SCHEMES[scheme] })
    t.teardown(() => db.close())
    const property = fc.asyncProperty(fc.subarray(KEYS), steps, async (queuedDeletes, steps) => {
      const model = new Map(KEYS.map((key) => [key, 'old']))
      await putAll(db, Object.fromEntries(model))
      const earlier = db.begin()
      for (const key of queuedDeletes) await earlier.delete(key).then(() => model.delete(key))
      // The next transaction meets this one's deletions in the commit queue.
      const saved = earlier.commit()
      while (db.stats().transactions.open > 0) await undefined
      const tx = db.begin()
      try {
        const after = await run(db, tx, steps, model)
        await Promise.all([saved, tx.commit(), db.delete('A')])
        return String(Object.entries(contents(db))) === String(entriesOf(after, {}))
      } finally {
        tx[Symbol.dispose]()
      }
    })
    await checkProperty(t, 40, property)
  })
}

t.test('a range that the parent holds still waits for what a running child wrote', async (t) => {
  const db = await open(newDirectory())
  t.teardown(() => db.close())
  const tx = db.begin()
  await collect(tx.range())
  const [writer, reader] = [await tx.nest(), await tx.nest()]
  await writer.put('k', 1)
  const scanned = collect(reader.range())
  await writer.commit()
  t.strictSame(await scanned, [['k', 1]])
  await reader.commit()

  const first = await tx.nest()
  await collect(first.range())
  const later = await tx.nest()
  const phantom = later.put('new', 1)
  t.equal(db.transactions()[0].waitingFor.key, 'new', 'and a child keeps out later siblings')
  await Promise.all([first.commit(), phantom])
})
