import {
  copyFileSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { open } from 'pactdb'
import { optionsOf, SCHEME } from './schemes.js'

/** What a test gets unless it asks. `test/conformance/` runs the same tests on the other method. */
export const METHOD = process.env.RECOVERY ?? 'log'

export function dataName(generation) {
  return `pact-00000${generation}.${METHOD === 'log' ? 'log' : 'versions'}`
}

const scratch = mkdtempSync(join(tmpdir(), 'pactdb-test-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))

export function newDirectory() {
  return mkdtempSync(join(scratch, 'store-'))
}

let openWriter = (opener, directory, options) => opener(directory, options)
/** True if the stores that can write are attached to an owner. */
export let isAttached = false

/** Has `openIn` attach each store that can write, through `through(opener, directory, options)`. */
export function openWritersThrough(through) {
  openWriter = through
  isAttached = true
}

/** Opens a store with the method and the scheme of this run, and in its role. */
export function openAsConfigured(directory, options, opener = open) {
  const all = { recovery: METHOD, ...optionsOf(SCHEME), ...options }
  return all.readOnly ? opener(directory, all) : openWriter(opener, directory, all)
}

/** Opens a store that is closed when the test ends, and collects its warnings. */
export async function openIn(t, directory, options, opener = open) {
  const warnings = []
  const onWarning = (warning) => warnings.push(warning)
  const db = await openAsConfigured(directory, { onWarning, ...options }, opener)
  t.teardown(() => db.close().catch(() => undefined))
  return { db, directory, warnings }
}

/**
 * Resolves with the arguments of `open` for a child process, which give its store the role of this
 * run. The test's own `options` are among them.
 */
export async function storeForChild(t, options) {
  if (!isAttached) return [newDirectory(), options ?? {}]
  return [(await newStore(t, options)).directory, { ...options, shared: true }]
}

/** The files of a store that has been closed before its first checkpoint. */
export function namesWhenClosed() {
  return [dataName(1), ...(isAttached ? ['pact.published'] : []), 'pact.seal']
}

export function newStore(t, options) {
  return openIn(t, newDirectory(), options)
}

export async function withAccounts(t, options) {
  const store = await newStore(t, options)
  await putAll(store.db, { A: 100, B: 200, C: 300 })
  return store
}

export function putAll(db, objects) {
  return db.transaction(async (tx) => {
    for (const [key, value] of Object.entries(objects)) await tx.put(key, value)
  })
}

/** Writes 0 to a key, and keeps others waiting for it under this scheme, until it is ended. */
export async function hold(db, key) {
  const tx = db.begin()
  await tx.put(key, 0)
  if (SCHEME !== 'optimistic') return tx
  await tx.prepare(key)
  return { commit: () => db.commitPrepared(key), abort: () => db.abortPrepared(key) }
}

/** `{ k000000: 0, k000001: 1, … }` */
export function numbered(count) {
  const keyOf = (i) => `k${String(i).padStart(6, '0')}`
  return Object.fromEntries(Array.from({ length: count }, (_, i) => [keyOf(i), i]))
}

export function contents(reader) {
  return Object.fromEntries(reader.range())
}

export function fileNames(directory) {
  const entries = readdirSync(directory, { withFileTypes: true })
  return entries.filter((entry) => entry.isFile()).map(({ name }) => name)
}

export function readFiles(directory) {
  return new Map(fileNames(directory).map((name) => [name, readFileSync(join(directory, name))]))
}

/** Logs or files of the version store, oldest first. */
export function dataFiles(directory) {
  const names = fileNames(directory).filter((name) => /\.(log|versions)$/.test(name))
  return names.sort().map((name) => join(directory, name))
}

export function newestFile(directory) {
  return dataFiles(directory).at(-1)
}

/** A copy of the files as a process that was killed at this moment would leave them. */
export function crashImage(directory) {
  const image = newDirectory()
  for (const name of fileNames(directory)) copyFileSync(join(directory, name), join(image, name))
  return image
}

/** A crash image in which `change` has altered the bytes of one file. */
export function damaged(directory, change, fileOf = newestFile) {
  const image = crashImage(directory)
  const bytes = readFileSync(fileOf(image))
  change(bytes)
  writeFileSync(fileOf(image), bytes)
  return image
}

export function afterCrash(t, directory, options) {
  return openIn(t, crashImage(directory), options)
}

/**
 * How many bytes from `start` on recovery counts as torn. A checksum is random, so a file that is
 * cut within one may end in a byte that looks like filler, and filler is not counted.
 */
export function tornBytesIn(path, start) {
  return readFileSync(path).findLastIndex((byte) => byte !== 0xa5) + 1 - start
}
