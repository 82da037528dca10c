import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { versionSize, type Version } from '../codec/version.js'
import { hashOfKey, hashOfVersion, type KeyedVersion } from '../objects/key-hash.js'
import { SortedKeys } from '../objects/sorted-keys.js'

/** A list up to this long is searched from end to end, and has no hash table. Most lists are. */
const LONGEST_UNINDEXED = 8
const ABSENT = -1

/**
 * The write set of a transaction or a batch: the last version that it wrote of each object.
 *
 * The list has a hash table of its own, because a `Map` would call into the runtime to hash each
 * new key, and because the object map can use the same hashes again.
 */
export class IntentionsList {
  /** The versions, in the order in which their keys were first written. */
  #versions: KeyedVersion[] = []
  /**
   * A hash table with open addressing, at most half full. A slot is 0, or 1 + an index in
   * `#versions`.
   */
  #slots: Int32Array | undefined
  /** The keys in order. They are sorted only once a range is asked for. */
  #sorted: SortedKeys | undefined
  #bytes = 0

  get size(): number {
    return this.#versions.length
  }

  /** The total size of the versions. */
  get bytes(): number {
    return this.#bytes
  }

  get(key: Key, hash = hashOfKey(key)): Version | undefined {
    const index = this.#indexOf(key, hash)
    return index === ABSENT ? undefined : this.#versions[index]
  }

  /** Returns whether the key is new to the list. */
  write(key: Key, { bytes, at }: Version): boolean {
    return this.#add({ bytes, at, key, hash: hashOfVersion(bytes, at) })
  }

  /** Adds the versions of another list, which replace any of the same keys. */
  writeAll(later: IntentionsList): void {
    for (const version of later.#versions) this.#add(version)
  }

  keys(): Key[] {
    return this.#versions.map(({ key }) => key)
  }

  values(): readonly KeyedVersion[] {
    return this.#versions
  }

  *[Symbol.iterator](): Iterator<[Key, Version]> {
    for (const version of this.#versions) yield [version.key, version]
  }

  /** Returns the lowest key in the range, or the highest if `reverse` is set. */
  firstKey(range: KeyRange, reverse: boolean): Key | undefined {
    if (this.size === 0) return undefined
    return (this.#sorted ??= new SortedKeys(this.keys())).first(range, reverse)
  }

  #add(version: KeyedVersion): boolean {
    const index = this.#indexOf(version.key, version.hash)
    this.#bytes += versionSize(version.bytes, version.at)
    if (index !== ABSENT) {
      const old = this.#versions[index]
      this.#bytes -= versionSize(old.bytes, old.at)
      this.#versions[index] = version
      return false
    }
    // V8's first `push` makes room for 17 elements, which would stay in memory until the sync.
    if (this.size === 0) this.#versions = [version]
    else if (this.size === 1) this.#versions = [this.#versions[0], version]
    else this.#versions.push(version)
    if (this.size > LONGEST_UNINDEXED) this.#addSlotForLast()
    this.#sorted?.add(version.key)
    return true
  }

  #indexOf(key: Key, hash: number): number {
    const versions = this.#versions
    const slots = this.#slots
    if (slots === undefined) {
      for (let i = 0; i < versions.length; i++) if (hasKey(versions[i], key, hash)) return i
      return ABSENT
    }
    const mask = slots.length - 1
    for (let i = hash & mask; slots[i] !== 0; i = (i + 1) & mask) {
      if (hasKey(versions[slots[i] - 1], key, hash)) return slots[i] - 1
    }
    return ABSENT
  }

  #addSlotForLast(): void {
    const { size } = this
    if (this.#slots !== undefined && 2 * size <= this.#slots.length) {
      this.#insertSlot(this.#slots, size - 1)
      return
    }
    this.#slots = new Int32Array(4 * (this.#slots?.length ?? 16 * LONGEST_UNINDEXED))
    for (let index = 0; index < size; index++) this.#insertSlot(this.#slots, index)
  }

  #insertSlot(slots: Int32Array, index: number): void {
    const mask = slots.length - 1
    let i = this.#versions[index].hash & mask
    while (slots[i] !== 0) i = (i + 1) & mask
    slots[i] = index + 1
  }
}

function hasKey(version: KeyedVersion, key: Key, hash: number): boolean {
  return version.hash === hash && version.key === key
}
