// The programs that main.js runs under each runtime, as `programs.js NAME DIRECTORY RECOVERY`.
// They check themselves with node:assert, because tap runs only on Node.
import assert from 'node:assert/strict'
import { Buffer } from 'node:buffer'
import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import process from 'node:process'
import { open, verify } from 'pactdb'
import { collection } from 'pactdb/collections'
import { KeyvPact } from 'pactdb/keyv'
import { PactLevel } from 'pactdb/level'

const [name, directory, recovery] = process.argv.slice(2)

const PROGRAMS = {
  async values() {
    const value = {
      text: 'naïve 😀',
      when: new Date(5),
      big: 2n ** 70n,
      map: new Map([[1, new Set(['a'])]]),
      bytes: Buffer.from([0, 255]),
    }
    const db = await open(directory, { recovery })
    for (const key of ['b', 'a', 'c']) await db.put(key, value)
    await db.checkpoint()
    await db.delete('c')
    await db.close()

    assert.equal((await verify(directory)).ok, true)
    const reopened = await open(directory)
    assert.deepEqual(Object.fromEntries(reopened.range()), { a: value, b: value })
    await reopened.close()
  },

  async mirror() {
    const [main, mirror] = [join(directory, 'main'), join(directory, 'mirror')]
    const db = await open(main, { recovery, mirror })
    await db.put('kept', 1)
    await db.close()
    for (const file of readdirSync(main)) rmSync(join(main, file), { recursive: true })

    const warnings = []
    const repaired = await open(main, { mirror, onWarning: ({ code }) => warnings.push(code) })
    assert.equal(repaired.get('kept'), 1)
    assert.deepEqual(warnings, ['PACT_MIRROR_REPAIRED'])
    await repaired.close()
  },

  async transactions() {
    const db = await open(directory, { recovery })
    await db.put('count', 0)
    const increment = async (tx) => tx.put('count', (await tx.get('count')) + 1)
    await Promise.all(Array.from({ length: 50 }, () => db.transaction(increment)))
    assert.equal(db.get('count'), 50)

    const fail = async (tx) => {
      await increment(tx)
      throw new Error('undo')
    }
    await assert.rejects(db.transaction(fail), /undo/)
    await db.transaction(async (tx) => {
      await assert.rejects(tx.transaction(fail), /undo/)
      await tx.transaction(increment)
    })
    assert.equal(db.get('count'), 51)

    const holder = db.begin()
    await holder.put('count', 0)
    await assert.rejects(db.transaction(increment, { timeout: 20 }), { code: 'PACT_TIMEOUT' })
    await holder.abort()
    await db.close()
  },

  async watch() {
    const db = await open(directory, { recovery })
    const watcher = db.watch({ prefix: 'a' })
    await db.put('a1', 1)
    await db.put('b1', 2)
    await db.delete('a1')
    assert.deepEqual((await watcher.next()).value, [{ key: 'a1', value: 1 }])
    assert.deepEqual((await watcher.next()).value, [{ key: 'a1', value: undefined }])
    await db.close()
  },

  async level() {
    const db = new PactLevel(directory, { recovery, valueEncoding: 'json' })
    await db.open()
    await db.batch().put('b', { n: 2 }).put('a', { n: 1 }).put('c', 3).write({ sync: true })
    await db.del('c')
    await db.close()
    await db.open()
    assert.deepEqual(await db.iterator().all(), [
      ['a', { n: 1 }],
      ['b', { n: 2 }],
    ])
    await db.close()
  },

  async collections() {
    const db = await open(directory, { recovery })
    const options = { key: 'id', expires: 'until' }
    const unindexed = await collection(db, 'users', options)
    const ada = { id: 1, email: 'ada', at: new Date(5), tags: [2n, Buffer.from([0, 255])] }
    await unindexed.insert(ada)
    await unindexed.insert({ id: 2, email: 'gone', until: new Date(5) })

    const indexes = {
      email: { on: 'email', unique: true },
      tag: { on: ['tags', 'at'], each: true },
    }
    const users = await collection(db, 'users', { ...options, indexes })
    await assert.rejects(users.insert({ id: 3, email: 'ada' }), { code: 'PACT_CONSTRAINT' })
    await db.transaction((tx) => users.in(tx).insert({ id: 3, email: 'gone' }))
    assert.deepEqual([...users.by.tag.range({ prefix: [2n] })], [ada])
    const { cursor } = users.page({ limit: 1 })
    assert.deepEqual(users.page({ limit: 1, cursor }).items, [{ id: 3, email: 'gone' }])

    const cache = new KeyvPact(db)
    await cache.set('greeting', 'hello', 3_600_000)
    assert.equal(await cache.get('greeting'), 'hello')
    await db.close()
    assert.equal((await verify(directory)).ok, true)
  },

  /** Prints the code of the error that refuses it, or else the two counters. */
  async tryToOpen() {
    const db = await open(directory).catch((error) => console.log(error.code))
    if (db === undefined) return
    console.log(JSON.stringify([db.get('left'), db.get('right')]))
    await db.close()
  },

  /** Attaches to a shared store, kills the process that owns it, and takes over. */
  async takeOver() {
    const db = await open(directory, { shared: true })
    const increment = () => db.transaction((tx) => tx.update('count', (n = 0) => n + 1))
    await Promise.all(Array.from({ length: 10 }, increment))
    assert.deepEqual([db.role, db.get('count')], ['attached', 10])

    process.kill(db.get('owner'), 'SIGKILL')
    await Promise.all(Array.from({ length: 10 }, increment))
    assert.deepEqual([db.role, db.get('count')], ['owner', 20])
    await db.close()
  },

  /** Owns a shared store until it is killed. */
  async own() {
    const db = await open(directory, { recovery, shared: true })
    await db.put('owner', process.pid)
    console.log(db.role)
    await db.watch({ prefix: 'never' }).next()
  },

  /** Counts in two keys until it is killed, and prints each number once it is committed. */
  async countForever() {
    const db = await open(directory, { recovery })
    for (let count = 1; ; count++) {
      await db.transaction((tx) => Promise.all([tx.put('left', count), tx.put('right', count)]))
      console.log(String(count))
    }
  },
}

await PROGRAMS[name]()
if (name !== 'tryToOpen') console.log('done')
