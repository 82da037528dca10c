// @ts-check
// Workloads that press on a limit of memory or disk. Each says how it ended and what it used.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { appendFileSync, createReadStream, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { sizeOf, sizeOfDeleted } from '../disk-size.js'
import { textOf } from '../noise.js'
import { causeOfDeath } from './cause-of-death.js'
import { inBatches, numbersBelow, prefixOf } from './trial.js'

/** @import { Trial, Workload } from './trial.js' */

const MiB = 2 ** 20
const VALUE_BYTES = 1000
/** The most that `convert` and `export` may allocate, heap and buffers together. */
export const COMMAND_MEMORY_MIB = 512
/** A store may keep this much beside its data: the slack of its file, and the space set aside. */
const MOST_LEFT_BYTES = 16 * MiB
const SHRINK_WAIT_MS = 10_000
const MOST_ARRAY_LENGTH = 100_000_000

/** @type {Workload} */
export async function leaveWatcherUnread(trial, size) {
  const db = await trial.open()
  const watcher = db.watch()
  let next = 0
  const client = async () => {
    while (next < size) await db.put(`k${next % 1000}`, next++)
  }
  await trial.time(() => Promise.all(numbersBelow(256).map(client)))
  const peakBytes = 1024 * process.resourceUsage().maxRSS

  const seen = new Set()
  try {
    for await (const [{ value }] of watcher) if (seen.add(value).size === size) break
  } catch (error) {
    assert.equal(/** @type {import('pactdb').PactError} */ (error).code, 'PACT_LIMIT')
    return { outcome: 'the watcher ends with PACT_LIMIT', peakBytes }
  }
  assert.equal(seen.size, size)
  return { outcome: 'the watcher has every commit', peakBytes }
}

/** @type {Workload} */
export async function convertLargeLog(trial, size) {
  await writeLog(trial, size)
  const words = ['convert', trial.path('store'), trial.path('copy'), '--recovery', 'shadow']
  const { status, stderr, peakBytes } = await runCommand(trial, words, COMMAND_MEMORY_MIB)
  assert.equal(status, 0, stderr)

  const copy = await trial.open('copy', { recovery: 'shadow', readOnly: true })
  let count = 0
  for (const entry of copy.range()) assert.deepEqual(entry, entryOf(count++))
  assert.equal(count, size)
  return { outcome: 'every object is copied', peakBytes }
}

/** @type {Workload} */
export async function exportLargeLog(trial, size) {
  await writeLog(trial, size)
  const words = ['export', trial.path('store'), trial.path('dump.jsonl')]
  const { status, stderr, peakBytes } = await runCommand(trial, words, COMMAND_MEMORY_MIB)
  assert.equal(status, 0, stderr)

  let count = 0
  for await (const line of createInterface(createReadStream(trial.path('dump.jsonl')))) {
    const { key, value } = JSON.parse(line)
    assert.deepEqual([key, value], entryOf(count++))
  }
  assert.equal(count, size)
  return { outcome: 'every object is exported', peakBytes }
}

/** @type {Workload} */
export async function importLongArray(trial, size) {
  const input = trial.path('input.jsonl')
  appendFileSync(input, '{"key":"array","value":[7')
  for (let left = size - 1; left > 0; left -= MiB) {
    appendFileSync(input, ',7'.repeat(Math.min(left, MiB)))
  }
  appendFileSync(input, ']}\n')
  const words = ['import', trial.path('store'), input]
  const { status, stderr, peakBytes } = await runCommand(trial, words)

  if (size > MOST_ARRAY_LENGTH) {
    assert.notEqual(status, 0, 'An array past the limit must be refused')
    assert.match(stderr, /limit|more than|at most/i)
    if (existsSync(trial.path('store'))) assert.equal((await trial.open()).size, 0)
    return { outcome: `refused, with exit code ${status}`, peakBytes }
  }
  assert.equal(status, 0, stderr)
  const array = (await trial.open()).get('array')
  assert.ok(Array.isArray(array) && array.length === size && array.every((item) => item === 7))
  return { outcome: 'imported', peakBytes }
}

/**
 * The time is that of loading and deleting. The store then stays open, and is asked for nothing.
 * @type {Workload}
 */
export async function deleteEverything(trial, size) {
  const db = await trial.open()
  await trial.time(async () => {
    await inBatches(db, size, (tx, i) => tx.put(...entryOf(i)))
    await inBatches(db, size, (tx, i) => tx.delete(prefixOf(i)))
  })
  assert.equal(db.size, 0)

  const measure = () => sizeOf(trial.path('store')) + sizeOfDeleted(trial.path('store'))
  const deadline = performance.now() + SHRINK_WAIT_MS
  let diskBytes = measure()
  for (let before; diskBytes !== before || diskBytes > MOST_LEFT_BYTES; diskBytes = measure()) {
    assert.ok(performance.now() < deadline, `${Math.round(diskBytes / 1e6)} MB stay on disk`)
    before = diskBytes
    await sleep(500)
  }
  return { outcome: 'the space is given back', diskBytes }
}

/** @type {(number: number) => [string, string]} */
const entryOf = (number) => [prefixOf(number), textOf(number, VALUE_BYTES)]

/**
 * The keys are written far out of order, so that the command has to sort them.
 * @param {Trial} trial
 * @param {number} size
 */
async function writeLog(trial, size) {
  const prime = 15_485_863
  const db = await trial.open()
  await inBatches(db, size, (tx, i) => tx.put(...entryOf((i * prime) % size)))
  await trial.close()
}

/**
 * Times the `pactdb` command, and throws if it crashes.
 * @param {Trial} trial
 * @param {string[]} words
 * @param {number} [memoryMiB] A limit on its data segment, which on Linux counts every allocation.
 */
async function runCommand(trial, words, memoryMiB) {
  const limit = memoryMiB === undefined ? '' : `ulimit -d ${1024 * memoryMiB} && `
  const node = [process.execPath, '--import', import.meta.resolve('./record-peak.js')]
  const command = [...node, join(trial.dist, 'cli/main.js'), ...words]
  const env = { ...process.env, PEAK_FILE: trial.path('peak') }
  const { status, signal, stderr } = await trial.time(async () =>
    spawnSync('sh', ['-c', `${limit}exec "$@"`, 'sh', ...command], { env, encoding: 'utf8' }),
  )
  if (status === null) throw new Error(`the command died: ${causeOfDeath(signal, stderr)}`)
  return { status, stderr, peakBytes: Number(readFileSync(env.PEAK_FILE, 'utf8')) }
}
