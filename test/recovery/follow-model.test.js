import assert from 'node:assert/strict'
import t from 'tap'
import { formatPosition } from '../../dist/engine/index.js'
import { newFollower, newOwner } from '../support/followers.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { newDirectory } from '../support/stores.js'

// Owners come and go, and followers catch up at random moments, also in the middle of the owner's
// work. The model is the list of all commits, each with the state that it leaves.

const STEPS = 70
const VARIANTS = {
  plain: () => ({}),
  'encrypted and relaxed': () => ({
    encryption: { key: Buffer.alloc(32, 7) },
    durability: 'relaxed',
  }),
  'with a mirror and history': () => ({ mirror: newDirectory(), history: true }),
}

async function run(t, seed, options) {
  const below = randomSource(seed)
  const directory = newDirectory()
  const [commits, states] = [[], [{}]]
  const views = []
  const prepared = new Map()
  let acknowledged = 0
  let owner
  let failure

  const check = (view) => {
    const contents = view.read()
    const { number } = view.follower.position
    assert.ok(number >= acknowledged, 'no read is stale')
    assert.deepEqual(contents, states[number])
    const heard = view.heard.splice(0)
    const sinceGap = heard.slice(heard.lastIndexOf('gap') + 1)
    assert.deepEqual(sinceGap, commits.slice(number - sinceGap.length, number))
    if (heard.length === sinceGap.length) assert.equal(view.last.number + heard.length, number)
    else assert.ok(!view.isEager, 'a follower that keeps up has no gap')
    assert.deepEqual(view.contentsOf(view.snapshot), states[view.last.number])
    view.snapshot.release?.()
    Object.assign(view, {
      snapshot: view.follower.objects.snapshot(),
      last: view.follower.position,
    })
  }
  const addView = async (isEager) => {
    const view = await newFollower(t, directory, options)
    const { objects, position } = view.follower
    views.push(Object.assign(view, { isEager, snapshot: objects.snapshot(), last: position }))
  }
  const startOwner = async () => {
    owner = await newOwner(t, directory, options)
    owner.disk.intercept = ({ method }, proceed) => {
      try {
        if (views.length > 0 && (method === 'remove' || below(8) === 0)) check(views[0])
      } catch (error) {
        failure ??= error
      }
      return proceed()
    }
  }
  const newChanges = (prefix) => {
    const value = () => ({ [`field${below(6)}`]: 'x'.repeat(below(200)) })
    const change = () => [`${prefix}${below(30)}`, below(5) === 0 ? undefined : value()]
    return Object.fromEntries([...Array.from({ length: below(4) }, change), [prefix, value()]])
  }
  const write = async (tx, changes) => {
    for (const [key, value] of Object.entries(changes))
      await (value === undefined ? tx.delete(key) : tx.put(key, value))
  }
  const expect = (changes) => {
    const all = Object.entries({ ...states.at(-1), ...changes })
    commits.push(changes)
    states.push(Object.fromEntries(all.filter(([, value]) => value !== undefined)))
  }

  await startOwner()
  await addView(true)
  await addView(false)
  for (let step = 0; step < STEPS; step++) {
    const choice = below(20)
    if (choice < 6) {
      const changes = newChanges('k')
      expect(changes)
      await owner.engine.transaction((tx) => write(tx, changes), {})
    } else if (choice < 11) {
      const puts = Array.from({ length: 1 + below(4) }, (_, i) => [`lone${i}`, step])
      for (const put of puts) expect(Object.fromEntries([put]))
      await Promise.all(puts.map((put) => owner.put(...put)))
    } else if (choice < 13 && prepared.size < 2) {
      const [tx, id] = [owner.engine.begin({}), `p${step}-`]
      prepared.set(id, newChanges(id))
      await write(tx, prepared.get(id))
      await tx.prepare(id)
    } else if (choice < 14 && prepared.size > 0) {
      const [[id, changes]] = prepared
      const outcome = below(3) === 0 ? 'aborted' : 'committed'
      if (outcome === 'committed') expect(changes)
      prepared.delete(id)
      await owner.engine.decide(id, outcome)
    } else if (choice < 16) {
      await owner.engine.checkpoint()
    } else if (choice < 17) {
      await (below(2) === 0 ? owner.kill() : owner.engine.close())
      check(views[0])
      await startOwner()
      check(views[0])
    } else if (choice < 18 && views.length < 4) {
      await addView(false)
    } else {
      const view = views[below(views.length)]
      const from = view.last
      check(view)
      assert.equal(view.position(), formatPosition(owner.engine.position))
      assert.deepEqual([...view.follower.inDoubt.keys()], [...prepared.keys()])
      const past = []
      for await (const { versions } of view.follower.history?.commitsAfter(from) ?? [])
        past.push(Object.fromEntries(versions.map(view.decode)))
      if (options.history) assert.deepEqual(past, commits.slice(from.number))
    }
    acknowledged = commits.length
    if (failure !== undefined) throw failure
  }
  views.forEach(check)
  t.same(
    views.flatMap(({ warnings }) => warnings),
    [],
    `the seed ${seed} passes, with no warning`,
  )
}

for (const recovery of ['log', 'shadow']) {
  for (const [name, variant] of Object.entries(VARIANTS)) {
    t.test(`followers match a model under '${recovery}', ${name}`, async (t) => {
      for (let i = 0; i < RUNS; i++) await run(t, SEED + i, { recovery, ...variant() })
    })
  }
}
