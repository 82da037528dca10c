import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { versionSize, type Version } from '../codec/version.js'
import { hashOfKey, hashOfVersion, type KeyedVersion } from '../objects/key-hash.js'
import { SortedKeys } from '../objects/sorted-keys.js'

/** Most lists are shorter, and are searched from end to end. */
const LONGEST_UNINDEXED = 8
const ABSENT = -1

/**
 * The versions that a transaction or a batch writes: the last of each object. It is no `Map`, which
 * would call into the runtime to hash each new key. Its own hashes serve again in the object map.
 */
export class IntentionsList {
  /** In the order in which their keys were first written. */
  #versions: KeyedVersion[] = []
  /** Open addressing, at most half full. A slot is a index in `#versions` plus one. */
  #slots: Int32Array | undefined
  /** Made once it is first asked for a range. */
  #sorted: SortedKeys | undefined
  #bytes = 0

  get size(): number {
    return this.#versions.length
  }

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
    // A push would make room for seventeen, which then waits in memory for the sync.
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
