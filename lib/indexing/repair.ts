// The part of `salvage` that makes collections whole again. The records that survive are the truth,
// and none is ever removed. Everything else gives way to them:
//
// - Every index is made again from the records, and compared with the entries that survive.
// - An index that the records do not fit, as when two have one unique value, is removed.
// - A record with no definition, or under the wrong key, moves to a key that users can read.
// - A build starts again from its beginning.
//
// The damaged store can only be read in order, and may be larger than memory. So the entries go
// through one external sort, and all changes through another, which is merged in as the new store
// is written.
import {
  afterPrefix,
  ALL_KEYS,
  compareVersions,
  describeKey,
  encodeKey,
  flatLatin1,
  isDeletion,
  keyOf,
  latin1Version,
  makeDeletion,
  mergeRuns,
  objectsIn,
  underKey,
  type Cursor,
  type ExternalSort,
  type Key,
  type SalvageContext,
  type SalvagedContents,
  type Version,
} from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import { definitionVersion, readDefinition, withoutIndex, type Definition } from './definition.js'
import { collectionOf, indexOf, rangeOf } from './keys.js'
import { isRefusal, Layout, type IndexLayout } from './layout.js'
import { readProgress } from './progress.js'
import { unlessCorrupt, Walker } from './walk.js'

type Runs = Awaited<ReturnType<ExternalSort['finish']>>

/** Returns the same contents, with collections that `verify` finds no fault in. */
export function repairCollections(
  salvage: SalvageContext,
  contents: SalvagedContents,
  newSort: () => ExternalSort,
): Promise<SalvagedContents> {
  return new Repair(salvage, contents, newSort).run()
}

class Repair {
  readonly #salvage: SalvageContext
  readonly #contents: SalvagedContents
  readonly #walker: Walker
  /** The versions and deletions that replace what the damaged store has. */
  readonly #changes: ExternalSort
  /**
   * The entries that the records need. Each one's value is appended to its key here, so that two
   * records with one unique value lie side by side, and neither replaces the other. Such a key may
   * pass the limit on a stored one, but is always below the 32 KiB that a version has room for.
   */
  readonly #needed: ExternalSort
  /** The collections that have a definition. */
  readonly #layouts = new Map<string, Layout>()
  /** The readable indexes that the records do not fit. */
  readonly #misfits = new Set<IndexLayout>()
  /** How many records of each collection have been moved. */
  readonly #moved = new Map<string, number>()
  /** How many entries have been added to, and removed from, each collection's indexes. */
  readonly #mended = new Map<string, { added: number; removed: number }>()
  /** What the keys of the moved records begin with. */
  readonly #lostAndFound: string

  constructor(salvage: SalvageContext, contents: SalvagedContents, newSort: () => ExternalSort) {
    this.#salvage = salvage
    this.#contents = contents
    this.#changes = newSort()
    this.#needed = newSort()
    this.#walker = new Walker(salvage.context.clock, async () => {
      await this.#changes.spillIfFull()
      await this.#needed.spillIfFull()
    })
    this.#lostAndFound = unusedPrefix(contents)
  }

  async run(): Promise<SalvagedContents> {
    await this.#walk('definition', (name, key, version) => this.#readDefinition(name, key, version))
    await this.#walk('record', (name, key, version) => this.#indexRecord(name, key, version))
    const needed = await this.#needed.finish()
    for (const layout of this.#layouts.values()) await this.#removeMisfits(layout, needed)
    await this.#mendEntries(needed)
    await this.#walk('progress', (name, key, version) => this.#mendProgress(name, key, version))
    this.#reportTotals()
    if (this.#changes.count === 0) return this.#contents
    const objects = withChanges(this.#contents.objects, await this.#changes.finish())
    // The contents are no longer exactly those of a position in the old store's timeline.
    return { ...this.#contents, objects, epochEnds: [] }
  }

  #readDefinition(name: string, key: Key, version: Version): void {
    const definition = unlessCorrupt(() => readDefinition(version))
    if (definition === undefined) {
      this.#salvage.reportInconsistency(`The ${describeKey(key)} cannot be decoded.`)
    }
    // If commits are missing, a drop may have ended, and the records be those of a new collection.
    const isTrusted = definition?.state === 'live' || this.#salvage.isConsistent
    if (definition !== undefined && isTrusted) this.#layouts.set(name, new Layout(definition))
    else add(this.#changes, makeDeletion(key))
  }

  #indexRecord(name: string, key: Key, version: Version): void {
    const layout = this.#layouts.get(name)
    if (layout?.definition.state === 'dropping') return
    const record = this.#salvage.codec.decode(version)
    if (layout === undefined || !belongs(layout, key, record)) return this.#move(name, key, version)
    for (const index of layout.indexes) {
      if (!this.#isRebuilt(index)) continue
      try {
        for (const entry of index.entriesOf(record, key)) {
          const value = index.bytesOf(entry, key)
          add(this.#needed, latin1Version(entry.key + value, value))
        }
      } catch (error) {
        if (!isRefusal(error)) throw error
        this.#misfits.add(index)
        this.#salvage.reportInconsistency(messageOf(error))
      }
    }
  }

  #isRebuilt(index: IndexLayout | undefined): boolean {
    return index?.definition.state === 'readable' && !this.#misfits.has(index)
  }

  /** The moved records are numbered, since a record's own key need not fit in a user's. */
  #move(name: string, key: Key, version: Version): void {
    const number = (this.#moved.get(name) ?? 0) + 1
    this.#moved.set(name, number)
    const newKey = encodeKey(`${this.#lostAndFound}${name}/${String(number).padStart(10, '0')}`)
    add(this.#changes, makeDeletion(key))
    add(this.#changes, underKey(newKey, version))
  }

  /** Finds the duplicates in unique indexes, and takes each index that does not fit out of the definition. */
  async #removeMisfits(layout: Layout, needed: Runs): Promise<void> {
    let definition: Definition = layout.definition
    for (const index of layout.indexes) {
      if (index.definition.unique && this.#isRebuilt(index)) {
        await this.#findDuplicates(layout, index, needed)
      }
      if (!this.#misfits.has(index)) continue
      definition = withoutIndex(definition, index.definition.name)
      this.#salvage.reportRemedy(
        `The records are kept, and ${index.entries.subject} is removed. Open the collection ` +
          'without it, and mend the records. Opening it with the index then builds that again.',
      )
    }
    if (definition !== layout.definition) add(this.#changes, definitionVersion(definition))
  }

  async #findDuplicates({ records }: Layout, index: IndexLayout, needed: Runs): Promise<void> {
    let last: NeededEntry | undefined
    await this.#walker.walk(objectsIn(needed, index.entries.range(), false), (_, version) => {
      const entry = neededEntry(version)
      if (entry.key === last?.key) {
        this.#misfits.add(index)
        const [one, other] = [last, entry].map(({ value }) => describeKey(records.prefix + value))
        this.#salvage.reportInconsistency(
          `The ${one} and the ${other} both need the unique ${describeKey(entry.key)}.`,
        )
      }
      last = entry
    })
  }

  /** Goes through the needed entries and the stored ones side by side, and changes what differs. */
  async #mendEntries(needed: Runs): Promise<void> {
    const sorted = objectsIn(needed, ALL_KEYS, false)
    const stored = this.#contents.read(rangeOf('entry'))
    const entries = {
      next(): Version | undefined {
        const version = sorted.next()
        const entry = version && neededEntry(version)
        return entry && latin1Version(entry.key, entry.value)
      },
    }
    const pairs = new Pairs(stored, entries)
    await this.#walker.walk(pairs, (key) => {
      const { left: old, right: wanted } = pairs
      const isSame =
        old !== undefined && wanted !== undefined && flatLatin1(old) === flatLatin1(wanted)
      // Nearly all entries end here, and are spared the search for their index.
      if (!isSame || this.#misfits.size > 0) this.#mendEntry(key, old, wanted)
    })
  }

  #mendEntry(key: Key, old: Version | undefined, wanted: Version | undefined): void {
    const [name, indexName] = [collectionOf(key), indexOf(key)]
    if (name === undefined || indexName === undefined) return
    const layout = this.#layouts.get(name)
    const saved = layout?.definition.indexes.find((index) => index.name === indexName)
    if (layout?.definition.state === 'dropping' || saved?.state === 'dropping') return
    const isRebuilt = this.#isRebuilt(layout?.index(indexName))
    if (isRebuilt && wanted !== undefined) {
      if (old !== undefined && flatLatin1(old) === flatLatin1(wanted)) return
      add(this.#changes, wanted)
      this.#tallyOf(name).added++
    } else if (old !== undefined) {
      add(this.#changes, makeDeletion(key))
      if (isRebuilt || saved === undefined) this.#tallyOf(name).removed++
    }
  }

  /** Keeps only the progress of the migrations of collections that are defined. */
  #mendProgress(name: string, key: Key, version: Version): void {
    const isReadable = unlessCorrupt(() => readProgress(version)) !== undefined
    if (isReadable && this.#layouts.has(name) && indexOf(key) === undefined) return
    add(this.#changes, makeDeletion(key))
    this.#salvage.repaired.push({
      message: `The ${describeKey(key)} is reset, so that work starts again.`,
    })
  }

  #tallyOf(name: string) {
    const tally = this.#mended.get(name) ?? { added: 0, removed: 0 }
    this.#mended.set(name, tally)
    return tally
  }

  #reportTotals(): void {
    const salvage = this.#salvage
    for (const [name, { added, removed }] of this.#mended) {
      const message = `The indexes of ${quote(name)} are made to agree with its records. Entries added: ${added}. Entries removed: ${removed}.`
      if (this.#layouts.has(name)) salvage.repaired.push({ message })
    }
    for (const [name, count] of this.#moved) {
      const problem = this.#layouts.has(name)
        ? `Some records of ${quote(name)} do not fit its definition.`
        : `The definition of ${quote(name)} is lost.`
      const prefix = quote(`${this.#lostAndFound}${name}/`)
      salvage.reportRemedy(
        `${problem} Records moved to plain keys that begin with ${prefix}: ${count}. ` +
          'Open the collection, put each of them into it, and delete those keys.',
      )
    }
    if (salvage.isConsistent && this.#mended.size === 0) return
    for (const { id, intentions } of this.#contents.inDoubt) {
      if (intentions.keys().every((key) => collectionOf(key) === undefined)) continue
      salvage.reportRemedy(
        `The prepared transaction ${quote(id)} writes to a collection, and its entries may not ` +
          'suit the records that survive. If you commit it, verify the store, and salvage it again if need be.',
      )
    }
  }

  /** Visits the keys of one kind that belong to a collection. */
  #walk(
    kind: Parameters<typeof rangeOf>[0],
    visit: (collection: string, key: Key, version: Version) => void,
  ): Promise<void> {
    return this.#walker.walk(this.#contents.read(rangeOf(kind)), (key, version) => {
      const collection = collectionOf(key)
      if (collection !== undefined) visit(collection, key, version)
    })
  }
}

/** True if a record is under its own key, and has a proper time of expiry or none. */
function belongs(layout: Layout, key: Key, record: unknown): boolean {
  try {
    // The index for expiry cannot be removed as another can, since it could not be added again.
    layout.expiry?.entriesOf(record, key)
    return layout.keyOf(record) === key
  } catch (error) {
    if (!isRefusal(error)) throw error
    return false
  }
}

/** A prefix that none of the user's keys has, so that a moved record replaces nothing. */
function unusedPrefix(contents: SalvagedContents): string {
  for (let number = 1; ; number++) {
    const from = number === 1 ? 'lost+found/' : `lost+found.${number}/`
    if (contents.read({ from, to: afterPrefix(from) }).next() === undefined) return from
  }
}

interface NeededEntry {
  readonly key: Key
  readonly value: string
}

function neededEntry(version: Version): NeededEntry {
  const [key, value] = [keyOf(version.bytes, version.at), flatLatin1(version) ?? '']
  return { key: key.slice(0, key.length - value.length), value }
}

function add(sort: ExternalSort, { bytes, at }: Version): void {
  sort.add(bytes, at)
}

/** Goes through two cursors side by side. After each step, `left` and `right` have one key's versions. */
class Pairs implements Cursor {
  left: Version | undefined
  right: Version | undefined
  readonly #lefts: Cursor
  readonly #rights: Cursor
  #nextLeft: Version | undefined
  #nextRight: Version | undefined

  constructor(lefts: Cursor, rights: Cursor) {
    this.#lefts = lefts
    this.#rights = rights
    this.#nextLeft = lefts.next()
    this.#nextRight = rights.next()
  }

  /** Returns the right version if there is one, and else the left. */
  next(): Version | undefined {
    const [left, right] = [this.#nextLeft, this.#nextRight]
    const order = left && right ? compareVersions(left.bytes, left.at, right.bytes, right.at) : 0
    this.left = order <= 0 ? left : undefined
    this.right = order >= 0 ? right : undefined
    if (this.left !== undefined) this.#nextLeft = this.#lefts.next()
    if (this.right !== undefined) this.#nextRight = this.#rights.next()
    return this.right ?? this.left
  }
}

function withChanges(objects: Cursor, runs: Runs): Cursor {
  const changes = mergeRuns(runs, ALL_KEYS, false)
  const pairs = new Pairs(objects, {
    next() {
      const { head } = changes
      if (head !== undefined) changes.advance()
      return head
    },
  })
  return {
    next() {
      let version = pairs.next()
      while (version !== undefined && isDeletion(version.bytes, version.at)) version = pairs.next()
      return version
    },
  }
}
