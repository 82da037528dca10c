import assert from 'node:assert/strict'
import { openStore } from '../../dist/store/open-store.js'
import { dataFilesIn, newMachine } from './machine.js'
import { DIRECTORIES } from './set-ups.js'

export const MEDDLINGS = ['replace', 'remove', 'truncate', 'overwrite']

/**
 * A client commits beside checkpoints. At a random moment another program changes the file that it
 * writes to. From then on no commit may be acknowledged, and the store must leave that file alone.
 * Resolves with whether the moment came.
 */
export async function meddle(seed, setUp, how) {
  const [recovery, isMirrored] = setUp.split('+')
  let onMoment = () => undefined
  const machine = newMachine(seed, { onMoment: (moment) => onMoment(moment) })
  const { clock, random, storage } = machine
  const directory = DIRECTORIES[isMirrored ? random(2) : 0]
  const durability = random(3) === 0 ? 'relaxed' : 'strict'
  /** The bytes of each data file from before the last acknowledged commit in it. */
  const copies = new Map()
  let isCheckpointing = false
  let meddled

  const meddleNow = () => {
    const path = dataFilesIn(machine, directory).at(-1)
    if (!copies.has(path) || isCheckpointing) return
    storage.meddleWith(path, how, copies.get(path))
    meddled = { path, at: clock.now() }
  }

  const main = async () => {
    const mirror = isMirrored && DIRECTORIES[1]
    const options = { recovery, durability, mirror, onWarning: () => undefined }
    const db = await openStore(machine, DIRECTORIES[0], options)
    let moments = 20 + random(300)
    // A file that is about to be followed by a new one is no longer where commits go.
    const isRetiring = () =>
      DIRECTORIES.some(
        (path) =>
          storage.names.has(path) && storage.list(path).some((name) => name.endsWith('.tmp')),
      )
    onMoment = () => void (meddled === undefined && moments-- <= 0 && !isRetiring() && meddleNow())

    for (let i = 0; i < 40; i++) {
      const path = dataFilesIn(machine, directory).at(-1)
      const before = storage.names.get(path)?.cached
      const start = clock.now()
      const failure = await db.put(`k${random(4)}`, 'x'.repeat(random(200))).catch((error) => error)
      // A relaxed commit may share the check of one in the millisecond before.
      const isLate = meddled !== undefined && start > meddled.at + Number(durability === 'relaxed')
      if (failure === undefined) {
        assert.ok(!isLate, `A commit was acknowledged into a changed file, with seed ${seed}`)
        if (path === dataFilesIn(machine, directory).at(-1)) copies.set(path, before)
      } else if (meddled === undefined) throw failure
      else if (isLate) assert.notEqual(failure.code, 'PACT_OUTCOME_UNKNOWN', `seed ${seed}`)
      if (random(10) > 0) continue
      isCheckpointing = true
      await db.checkpoint().catch((error) => assert.ok(meddled, error))
      isCheckpointing = false
    }
    onMoment = () => undefined
    const left = meddled && storage.names.get(meddled.path)?.cached
    await db.close().catch((error) => assert.ok(meddled, error))
    if (meddled) assert.equal(storage.names.get(meddled.path)?.cached, left, `seed ${seed}`)
  }
  await clock.run(main())
  return meddled !== undefined
}
