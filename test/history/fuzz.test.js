// Damages a store with history, and holds each public call to a record of what was really committed.
// The record also has a *twin*, a copy of the store that went its own way with commits of the same
// sizes, and a *stranger*, another store under the same key. Their files and frames fit best.
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { secondSpaceKey } from '../../dist/codec/keys.js'
import { restoreStore } from '../../dist/engine/restore.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { verifyStore } from '../../dist/engine/verify.js'
import { openStore } from '../../dist/store/open-store.js'
import { Handle } from '../../dist/transaction/handle.js'
import { alterUnnoticed } from '../support/encrypted-format.js'
import { damageTo, layoutOf, orRefusal, overwritten, simulate } from '../support/fuzz.js'
import { checkProperty } from '../support/seeds.js'
import { parseShadow } from '../support/shadow-format.js'
import { contents, newDirectory } from '../support/stores.js'
import { codesOf, METHODS } from './support.js'

const [STORE, HISTORY] = ['/store', '/store/pact.history']
const OWN_KEY = secondSpaceKey(3, 'count')
const NEW_KEY = Buffer.alloc(32, 8)
const ignore = () => undefined
const isInHistory = (path) => path.startsWith(HISTORY)

// `restore` has no `onWarning`, and warns of each damaged seal.
process.removeAllListeners('warning')

async function withStore(environment, directory, options, use) {
  const db = await openStore(environment, directory, { onWarning: ignore, ...options })
  try {
    return await use(db)
  } finally {
    await orRefusal(db.close())
  }
}

/** Resolves with the objects of both key spaces. */
async function objectsOf(db) {
  const own = await db.transaction(async (tx) => {
    const { objects } = Handle.transactionOf(tx)
    const found = await objects.scan({ from: OWN_KEY, to: `${OWN_KEY}!` }, false).next(1)
    return found && objects.decode(found[1])
  })
  return { ...contents(db), ...(own !== undefined && { [OWN_KEY]: own }) }
}

/** Commits in the `n`th way, and resolves with the changes that a feed must give. */
async function commit(db, n, author) {
  const value = { author, [`field${n >> 2}`]: 'x'.repeat(120) }
  const changes = [{ key: `key${n % 5}`, value }]
  if (n % 5 === 3) changes.unshift({ key: 'key1', value: undefined })
  const tx = db.begin()
  for (const { key, value } of changes) await (value ? tx.put(key, value) : tx.delete(key))
  const { objects } = Handle.transactionOf(tx)
  if (n % 2 === 0) await objects.write(OWN_KEY, objects.encode(OWN_KEY, n))
  if (n % 4 === 3) await tx.prepare('p').then(() => db.commitPrepared('p'))
  else await tx.commit()
  return changes
}

/** Builds the store, its twin and the stranger. `states` has each state of all three, by position. */
async function worldOf(recovery, encryption) {
  const states = new Map()
  // The limit makes segments small, and is never reached.
  const options = { recovery, encryption, history: { maxBytes: 16_000, maxAge: Infinity } }
  const session = (files, author, count, seed, finish = ignore) => {
    const write = async (db) => {
      if (files.size === 0) states.set(db.position, { line: [db.position], objects: {} })
      for (let i = 0; i < count; i++) {
        const { line } = states.get(db.position)
        const changes = await commit(db, line.length, author)
        const state = { line: [...line, db.position], changes, objects: await objectsOf(db) }
        states.set(db.position, state)
        if (i % 2 === 1) await db.flush()
      }
      await finish(db)
      return db.position
    }
    const work = async (environment, { names }) => {
      const position = await withStore(environment, STORE, options, write)
      const found = [...names].flatMap(([path, { cached }]) => (cached ? [[path, cached]] : []))
      return { position, files: new Map(found) }
    }
    return simulate(files, work, seed)
  }
  const checkpoint = (db) => db.checkpoint()
  const goOn = async ({ files }, author, seed) =>
    session((await session(files, author, 4, seed)).files, author, 3, seed + 1)

  const fork = await session(new Map(), 'a', 7, 10, checkpoint)
  const { position, files } = await goOn(fork, 'a', 20)
  const twin = await goOn(fork, 'b', 30)
  const stranger = await goOn(await session(new Map(), 'c', 7, 40, checkpoint), 'c', 50)
  const { line } = states.get(position)
  return { encryption, states, line, files, twin: twin.files, stranger: stranger.files }
}

/**
 * The calls under test. Each gets the case, with `at` as an index into the store's commits, and
 * may reject with a `PactError`. `expect` compares, unless the damage may have forged valid data.
 */
const CALLS = {
  feed: (environment, world) => follow(environment, world, { readOnly: true }),
  write: (environment, world) => follow(environment, world, {}),
  retain: (environment, world) => follow(environment, world, { history: { maxBytes: 2000 } }),
  rotate(environment, world) {
    const encryption = world.encryption && { key: NEW_KEY, previous: [world.encryption.key] }
    return follow(environment, { ...world, encryption }, {}, (db) => orRefusal(db.checkpoint()))
  },
  restoreStore: (environment, world) => restore(environment, world, STORE, world.line[world.at]),
  restoreHistory: (environment, world) =>
    restore(environment, world, HISTORY, world.line[world.at]),
  restoreLatest: (environment, world) => restore(environment, world, HISTORY, undefined),
  restoreTime: (environment, world) =>
    restore(environment, world, HISTORY, new Date(1_800_000_000_000 + 60 * world.at)),

  async verify(environment, world) {
    const { encryption, at, line, isRot } = world
    const from = at % 2 === 0 ? STORE : HISTORY
    const { ok } = await verifyStore(environment, from, { encryption })
    if (!ok || !isRot) return
    const result = await orRefusal(restore(environment, world, from, line[at]))
    assert.ifError(result)
  },

  async salvage(environment, { encryption, states, expect }) {
    const { lost } = await salvageStore(environment, STORE, '/new', { encryption })
    const objects = await withStore(environment, '/new', { encryption }, objectsOf)
    const all = [...states.values()].map((state) => state.objects)
    for (const [key, value] of Object.entries(objects)) {
      const wasStored = all.some((state) => isDeepStrictEqual(state[key], value))
      expect(wasStored, true, `${key} is made up, with ${lost.length} losses`)
    }
  },
}

async function follow(environment, world, options, finish = ignore) {
  const { encryption, states, line, at, expect, isStoreIntact } = world
  let written, rotation
  const use = async (db) => {
    const state = states.get(db.position)
    expect(await objectsOf(db), state?.objects)
    const end = db.position
    assert.ok(!(db.stats().history?.lagCommits < 0))
    const read = async () => {
      let index = at
      for await (const { position, changes } of db.changes({ after: line[at] })) {
        expect([position, changes], [state?.line[++index], states.get(position)?.changes])
        if (position === end) return
      }
      expect(line[at], end, 'the feed ends early')
    }
    if (line[at] !== end) await orRefusal(read())
    if (options.readOnly) return
    await db.put('key0', 'and it can be written')
    written = { position: db.position, objects: await objectsOf(db) }
    rotation = await finish(db)
  }
  const warnings = []
  const all = { encryption, onWarning: (warning) => warnings.push(warning), ...options }
  const result = await orRefusal(withStore(environment, STORE, all, use))
  if (isStoreIntact) assert.ifError(result)
  if (written === undefined) return

  // The writer has taken up the damaged history, and must have made nothing false of it.
  const more = { ...world, states: new Map(states).set(written.position, written), isRot: false }
  const to = at % 2 === 0 ? written.position : line[at]
  const refusal = await orRefusal(restore(environment, more, HISTORY, to))
  // A file that cannot be read cannot be given the new key either, and the rotation has said so.
  if (!isStoreIntact || rotation instanceof Error) return
  // Damage makes history begin again. It stops only at a limit, or at the seal of a newer pactdb.
  const failure = warnings.find(({ code }) => code === 'PACT_HISTORY_FAILED')
  if (failure !== undefined) assert.match(failure.message, /highest number|seal" has format/)
  else if (to === written.position && codesOf(warnings).includes('PACT_HISTORY_LOST'))
    assert.ifError(refusal)
}

async function restore(environment, { encryption, states, line, expect, isRot }, from, to) {
  const { position, time } = await restoreStore(environment, from, '/new', { to, encryption })
  const found = await withStore(environment, '/new', { encryption, readOnly: true }, async (db) => [
    db.position,
    await objectsOf(db),
  ])
  expect(found, [position, states.get(position)?.objects])
  if (typeof to === 'string') assert.equal(position, to)
  else if (to !== undefined) assert.ok(time <= to)
  else if (isRot) assert.equal(position, line.at(-1))
}

/** Makes a call on changed files, and resolves with its `PactError` if it has one. */
function attempt(world, files, { call, at }, { isForged = false, isRot = false } = {}) {
  const isIntact = (path) => isInHistory(path) || files.get(path) === world.files.get(path)
  const isStoreIntact = [...files.keys(), ...world.files.keys()].every(isIntact)
  const all = { ...world, at, isRot, isStoreIntact, expect: isForged ? ignore : assert.deepEqual }
  return simulate(files, (environment) => orRefusal(CALLS[call](environment, all)))
}

/** Returns an arbitrary function that removes, renames, copies or replaces files. */
function fileChanges({ files, twin, stranger }) {
  const path = fc.constantFrom(...[...files.keys()].filter(isInHistory))
  const number = (...large) => fc.oneof(fc.nat(15), fc.constantFrom(...large))
  const name = fc
    .tuple(
      fc.constantFrom(0, 1, 1, 1, 2, 9_999_999_999, 10_000_000_000),
      number(99_999_999_999_999, 2 ** 48, 2 ** 53),
      fc.constantFrom('base', 'commits', 'commits.tmp'),
    )
    .map(([stretch, first, kind]) => {
      const pad = (value, digits) => String(value).padStart(digits, '0')
      return `${HISTORY}/history-${pad(stretch, 6)}-${pad(first, 12)}.${kind}`
    })
  const inStretch = (from, stretch) => from.replace('-000001-', `-00000${stretch}-`)
  const steps = {
    remove: (all, { from }) => all.delete(from),
    copy: (all, { from, to }) => all.set(to, files.get(from)),
    rename: (all, { from, to }) => all.set(to, files.get(from)).delete(from),
    swap: (all, { from, other }) => all.set(from, files.get(other)).set(other, files.get(from)),
    bring: (all, { from, source, stretch }) => {
      const bytes = { own: files, twin, stranger }[source].get(from)
      if (bytes !== undefined) all.set(inStretch(from, stretch), bytes)
    },
  }
  const step = fc.record({
    how: fc.constantFrom(...Object.keys(steps), 'bring'),
    from: path,
    other: path,
    to: fc.oneof(name, path),
    source: fc.constantFrom('twin', 'twin', 'stranger', 'own'),
    stretch: fc.constantFrom(1, 1, 0, 2),
  })
  const apply = (list) => {
    const all = new Map(files)
    for (const one of list) steps[one.how](all, one)
    return all
  }
  return { lists: fc.array(step, { minLength: 1, maxLength: 3 }), apply }
}

function layoutsOf({ files, encryption }) {
  return [...files].map(([path, file]) => {
    let parsed
    if (path.endsWith('.versions') && encryption === undefined) {
      const directory = newDirectory()
      writeFileSync(join(directory, basename(path)), file)
      parsed = parseShadow(directory)
    }
    const layout = layoutOf(file, parsed)
    // The data file has most of the kinds of structure.
    const weight = /\.(log|versions)$/.test(path) ? 5 : 1
    return { path, file, weight, ...layout, ...damageTo(file, layout) }
  })
}

for (const recovery of METHODS) {
  for (const encryption of [undefined, { key: Buffer.alloc(32, 7) }]) {
    t.test(`${encryption ? 'an encrypted' : 'a plain'} ${recovery} store`, async (t) => {
      const world = await worldOf(recovery, encryption)
      const { files, line } = world
      const layouts = layoutsOf(world)
      const cases = fc.record({
        call: fc.constantFrom(...Object.keys(CALLS)),
        at: fc.nat(line.length - 1),
      })
      const inAnyFile = (choose) =>
        fc.oneof(
          ...layouts.map((layout, index) => ({
            weight: layout.weight,
            arbitrary: fc.tuple(fc.constant(index), choose(layout)),
          })),
        )
      const withFile = (path, bytes) => new Map(files).set(path, bytes)
      const check = (name, runs, arbitrary, run) =>
        t.test(name, (t) =>
          checkProperty(
            t,
            runs,
            fc.asyncProperty(arbitrary, cases, async (...all) => void (await run(...all))),
          ),
        )

      t.test('with no damage, every call succeeds', async (t) => {
        t.ok([...files.keys()].filter((path) => path.endsWith('.commits')).length >= 3)
        for (const call of Object.keys(CALLS))
          t.equal(await attempt(world, files, { call, at: 6 }, { isRot: true }), undefined, call)
      })

      check(
        'any damage gives the truth or a PactError',
        100,
        inAnyFile(({ damaged }) => damaged),
        ([index, bytes], one) =>
          attempt(world, withFile(layouts[index].path, bytes), one, { isRot: true }),
      )

      check(
        `edits with valid checksums give ${encryption ? 'the truth' : 'a result'} or a PactError`,
        200,
        inAnyFile(({ edits }) => fc.tuple(edits, fc.boolean())),
        ([index, [edits, isUnnoticed]], one) => {
          const { path, file, mend } = layouts[index]
          // The pointer to an encrypted page cannot be mended, so the page must keep its checksum.
          const keepsChecksum = isUnnoticed && encryption !== undefined
          const bytes = overwritten(file, keepsChecksum ? [] : edits)
          if (keepsChecksum) alterUnnoticed(bytes, edits[0].offset % bytes.length)
          mend(bytes)
          return attempt(world, withFile(path, bytes), one, { isForged: !encryption })
        },
      )

      const { lists, apply } = fileChanges(world)
      check(
        'missing, misnamed and foreign files give the truth or a PactError',
        100,
        lists,
        (list, one) => attempt(world, apply(list), one),
      )

      if (encryption !== undefined) {
        t.test("no frame of the twin passes for one of the store's", async (t) => {
          let spliced = 0
          for (const { path, file, frames } of layouts) {
            for (const { at, length } of frames) {
              const frame = world.twin.get(path)?.subarray(at, at + length)
              if (frame?.length !== length || frame.equals(file.subarray(at, at + length))) continue
              const changed = withFile(path, overwritten(file, [{ offset: at, bytes: frame }]))
              await attempt(world, changed, { call: 'feed', at: 7 })
              await attempt(world, changed, { call: 'restoreStore', at: 13 })
              await attempt(world, changed, { call: 'restoreLatest', at: 0 })
              // Without its newest segments, history must copy those commits from the data file again.
              for (const name of changed.keys())
                if (/(0[7-9]|1\d)\.commits|history\.seal/.test(name)) changed.delete(name)
              await attempt(world, changed, { call: 'write', at: 13 })
              spliced++
            }
          }
          t.ok(spliced >= 7)
        })

        t.test('nor does one that is put there while the store is open', async (t) => {
          const { path, file, frames } = layouts.find(({ weight }) => weight > 1)
          for (const { at, length } of frames) {
            const bytes = world.twin.get(path).subarray(at, at + length)
            const splice = (environment, { names }) =>
              withStore(environment, STORE, { encryption, readOnly: true }, async (db) => {
                names.get(path).cached = overwritten(file, [{ offset: at, bytes }])
                let index = 7
                for await (const { position, changes } of db.changes({ after: line[index] })) {
                  assert.equal(position, line[++index])
                  assert.deepEqual(changes, world.states.get(position).changes)
                }
                return index
              })
            // History has the commits too, so the feed is whole.
            t.equal(await simulate(files, splice), line.length - 1)
          }
        })
        return
      }

      t.test('a stretch with the highest number stops history with a warning', async (t) => {
        const stray = withFile(`${HISTORY}/history-9999999999-000000000000.base`, Buffer.of(1))
        const warnings = []
        const options = { onWarning: (warning) => warnings.push(warning) }
        await simulate(stray, async (environment) => {
          await withStore(environment, STORE, options, (db) => db.put('key', 1))
          await withStore(environment, STORE, { history: false }, ignore)
          await withStore(environment, STORE, { history: true }, (db) => db.put('key', 2))
          t.equal((await verifyStore(environment, HISTORY)).ok, true)
        })
        const failure = warnings.find(({ code }) => code === 'PACT_HISTORY_FAILED')
        t.match(failure, { message: /history: false/, cause: { code: 'PACT_LIMIT' } })
      })

      t.test('retention gets past a file of an unknown format', async (t) => {
        const { path, file, mend } = layouts.find(({ path }) => path.endsWith('.base'))
        const bytes = overwritten(file, [{ offset: 8, bytes: [99] }])
        mend(bytes)
        const retain = async (environment, { names }) => {
          await withStore(environment, STORE, { history: { maxBytes: 3000 } }, ignore)
          return names.has(path)
        }
        t.equal(await simulate(withFile(path, bytes), retain), false)
      })

      const positions = fc.oneof(
        fc.string({ unit: 'binary' }),
        fc.constantFrom(...world.states.keys()),
        fc
          .tuple(
            fc.constantFrom(...line),
            fc.nat(37),
            fc.stringMatching(/^(f{1,12}|[0-9a-gF\n-]?)$/),
          )
          .map(
            ([text, at, part]) => text.slice(0, at) + part + text.slice(at + (part.length || 1)),
          ),
      )
      check('a string that is no position of the store is refused', 40, positions, (text) => {
        const refusal = /^[0-9a-f]{8}-[0-9a-f]{12}-[0-9a-f]{16}$/.test(text)
          ? { code: 'PACT_HISTORY_GONE' }
          : TypeError
        fc.pre(!line.includes(text))
        return simulate(files, async (environment) => {
          await withStore(environment, STORE, { readOnly: true }, (db) =>
            assert.rejects(async () => db.changes({ after: text }).next(), refusal),
          )
          for (const from of [STORE, HISTORY])
            await assert.rejects(restoreStore(environment, from, '/new', { to: text }), refusal)
        })
      })
    })
  }
}
