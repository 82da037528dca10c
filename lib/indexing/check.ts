// The part of `verify` that checks collections. It holds one definition and one record at a time.
//
// The first pass goes through a collection's records, and looks up each entry that they should
// have. If an index holds no more entries than were found that way, it has no stray one. Only
// otherwise does a second pass go from each entry to its record.
//
// A write-only index must have the entries of the records that its build has passed, and may have
// those of the others. Whatever is being dropped may be in any state.
import {
  afterParts,
  describeKey,
  flatLatin1,
  keyOf,
  successor,
  type CheckedStore,
  type Key,
  type KeyRange,
  type Version,
} from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import { readDefinition, type Definition } from './definition.js'
import { buildKey, collectionOf, definitionKey, indexOf, rangeOf } from './keys.js'
import { isRefusal, Layout, type IndexEntry, type IndexLayout } from './layout.js'
import { readProgress } from './progress.js'
import { unlessCorrupt, Walker } from './walk.js'

/** The report is cut off after this many problems, since one lost index may have millions. */
const MAX_PROBLEMS = 1000

/** Reports every way in which a store's definitions, records and entries disagree. */
export async function checkCollections(store: CheckedStore): Promise<void> {
  await new Check(store).run()
}

class Check {
  readonly #store: CheckedStore
  readonly #walker: Walker
  #problems = 0

  constructor(store: CheckedStore) {
    this.#store = store
    this.#walker = new Walker(store.context.clock, () => {
      this.#progress(Math.min(this.#walker.visited, store.objects.secondSpaceSize - 1))
    })
  }

  async run(): Promise<void> {
    const { objects } = this.#store
    for (const name of this.#namesIn('definition')) {
      const definition = this.#definitionOf(name)
      if (definition?.state === 'live') await this.#checkCollection(new Layout(definition))
    }
    const contents = { record: 'records', entry: 'index entries', progress: 'progress' } as const
    for (const kind of ['record', 'entry', 'progress'] as const) {
      for (const name of this.#namesIn(kind)) {
        if (objects.has(definitionKey(name))) continue
        this.#report(`The store has ${contents[kind]} of ${quote(name)}, but no definition of it.`)
      }
    }
    this.#progress(objects.secondSpaceSize)
  }

  #definitionOf(name: string): Definition | undefined {
    const version = this.#store.objects.get(definitionKey(name))
    const definition = version && unlessCorrupt(() => readDefinition(version))
    if (definition === undefined)
      this.#report(`The definition of ${quote(name)} cannot be decoded.`)
    return definition
  }

  async #checkCollection(layout: Layout): Promise<void> {
    const { name, indexes } = layout.definition
    const isDefined = (index: string): boolean => indexes.some((it) => it.name === index)
    const tallies = layout.indexes.map((index) => ({
      index,
      end: this.#endOfBuilt(name, index),
      found: 0,
    }))

    await this.#walk(layout.records.range(), (key, version) => {
      // A value that cannot be decoded has been reported already.
      const record = unlessCorrupt(() => this.#store.codec.decode(version))
      if (record === undefined) return
      this.#checkKey(layout, key, record)
      for (const tally of tallies) {
        tally.found += this.#findEntries(tally.index, key, record, key < tally.end)
      }
    })
    for (const { index, found } of tallies) await this.#findStrays(layout, index, found)

    for (const index of this.#namesIn('entry', name)) {
      if (isDefined(index)) continue
      this.#report(`${quote(name)} has entries of an index ${quote(index)}, which is not defined.`)
    }
    await this.#walk(rangeOf('progress', name), (key, version) => {
      const index = indexOf(key)
      if (unlessCorrupt(() => readProgress(version)) === undefined) {
        this.#report(`The ${describeKey(key)} cannot be decoded.`)
      } else if (index !== undefined && !isDefined(index)) {
        this.#report(`The ${describeKey(key)} is for an index that is not defined.`)
      }
    })
  }

  /** The records before this key must be in the index. */
  #endOfBuilt(collection: string, { definition }: IndexLayout): Key {
    const { from, to } = rangeOf('record', collection)
    if (definition.state === 'readable') return to
    const version = this.#store.objects.get(buildKey(collection, definition.name))
    const progress = version && unlessCorrupt(() => readProgress(version))
    if (progress === undefined) return from
    return progress.done ? to : afterParts(progress.after)
  }

  #checkKey(layout: Layout, key: Key, record: unknown): void {
    try {
      const own = layout.keyOf(record)
      if (own === key) return
      this.#report(
        `The ${describeKey(key)} is under the wrong key, and is the ${describeKey(own)}.`,
      )
    } catch (error) {
      if (!isRefusal(error)) throw error
      this.#report(`The ${describeKey(key)} is under the wrong key. ${messageOf(error)}`)
    }
  }

  /** Returns how many of a record's entries the index has. Reports the others if `isBuilt`. */
  #findEntries(index: IndexLayout, key: Key, record: unknown, isBuilt: boolean): number {
    let entries: IndexEntry[] = []
    try {
      entries = index.entriesOf(record, key)
    } catch (error) {
      if (!isRefusal(error)) throw error
      if (isBuilt) this.#report(messageOf(error))
    }
    let found = 0
    for (const entry of entries) {
      const stored = this.#store.objects.get(entry.key)
      if (stored !== undefined && flatLatin1(stored) === index.bytesOf(entry, key)) found++
      else if (isBuilt) {
        const fault = stored === undefined ? 'is missing' : `stands for ${targetOf(index, stored)}`
        this.#report(
          `The ${describeKey(entry.key)} ${fault}, though the ${describeKey(key)} needs it.`,
        )
      }
    }
    return found
  }

  /** Reports the entries that no record accounts for, given that `found` entries are accounted for. */
  async #findStrays(layout: Layout, index: IndexLayout, found: number): Promise<void> {
    const { objects, codec } = this.#store
    let strays = -found
    await this.#walk(index.entries.range(), () => strays++)
    if (strays === 0) return
    await this.#walk(index.entries.range(), (key, version) => {
      if (strays === 0 || this.#problems > MAX_PROBLEMS) return
      const recordKey = unlessCorrupt(() => index.recordKeyOf(version))
      const stored = recordKey === undefined ? undefined : objects.get(recordKey)
      if (recordKey !== undefined && stored !== undefined) {
        const record = unlessCorrupt(() => codec.decode(stored))
        // A record that cannot be decoded may well account for the entry.
        if (record === undefined) return
        const entry = layout.oldEntriesOf(record, recordKey).find((it) => it.key === key)
        if (entry !== undefined && flatLatin1(version) === index.bytesOf(entry, recordKey)) return
      }
      strays--
      const fault = stored === undefined ? 'does not exist' : 'has no such entry'
      this.#report(
        `The ${describeKey(key)} stands for ${targetOf(index, version)}, which ${fault}.`,
      )
    })
  }

  /** The collections that have keys of a kind, or the indexes of one that have entries. */
  *#namesIn(kind: Parameters<typeof rangeOf>[0], ...collection: [] | [string]): Generator<string> {
    const { from, to } = rangeOf(kind, ...collection)
    for (let next = from; ;) {
      const version = this.#store.objects.cursor({ from: next, to }, false, true).next()
      if (version === undefined) return
      const key = keyOf(version.bytes, version.at)
      const name = collection.length === 0 ? collectionOf(key) : indexOf(key)
      next = name === undefined ? successor(key) : rangeOf(kind, ...collection, name).to
      if (name !== undefined) yield name
    }
  }

  #walk(range: KeyRange, visit: (key: Key, version: Version) => void): Promise<void> {
    return this.#walker.walk(this.#store.objects.cursor(range, false), visit)
  }

  #report(message: string): void {
    if (++this.#problems <= MAX_PROBLEMS) this.#store.report(message)
    else if (this.#problems === MAX_PROBLEMS + 1)
      this.#store.report('Collections have more problems besides.')
  }

  #progress(done: number): void {
    this.#store.context.progress('indexes', done, this.#store.objects.secondSpaceSize)
  }
}

/** Names the record that a stored entry stands for. */
function targetOf(index: IndexLayout, entry: Version): string {
  const key = unlessCorrupt(() => index.recordKeyOf(entry))
  return key === undefined ? 'a record with no key' : `the ${describeKey(key)}`
}
