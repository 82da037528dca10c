import type { Key } from '../codec/keys.js'
import { versionSize, type Version } from '../codec/version.js'
import { KeyMap } from '../objects/key-map.js'

/** The tentative versions of one transaction: the last that it wrote of each object. */
export class IntentionsList extends KeyMap<Version> {
  #bytes = 0

  get bytes(): number {
    return this.#bytes
  }

  /** Returns whether the key is new to the list. */
  write(key: Key, version: Version): boolean {
    const old = this.get(key)
    if (old !== undefined) this.#bytes -= versionSize(old.bytes, old.at)
    this.#bytes += versionSize(version.bytes, version.at)
    this.set(key, version)
    return old === undefined
  }
}
