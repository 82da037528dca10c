import { readUint32 } from '../../codec/bytes.js'
import { compareVersions } from '../../codec/version.js'
import { readChecked } from '../../disk/files.js'
import { corrupt, ioError, PactError, quote } from '../../errors.js'
import { dataPath } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import { PageCache } from './page-cache.js'
import {
  firstEntry,
  isSoundPage,
  levelOf,
  pageSeed,
  pointerIn,
  type Entry,
  type Page,
} from './page.js'
import type { Pointer } from './pointer.js'
import type { VersionFile, VersionFiles } from './version-files.js'

/** Loads pages on demand, on this thread, and checks each as it loads. */
export class VersionStore {
  readonly files: VersionFiles
  readonly cache: PageCache
  readonly salt: number
  /** If so, a failed sync may have taken pages that were shown but not yet durable. */
  hasHalted = (): boolean => false
  readonly #directory: string

  constructor(context: RecoveryContext, files: VersionFiles, salt: number) {
    this.files = files
    this.cache = new PageCache(sizesOf(context).cache)
    this.salt = salt
    this.#directory = context.directory
  }

  read(pointer: Pointer): Page {
    const file = this.files.get(pointer.generation)
    if (file === undefined) throw missingFile(this.#pathOf(pointer))
    return this.cache.get(pointer) ?? this.#load(file, pointer)
  }

  /** The page that a reference leads to, from a page of the given level. */
  follow(reference: Entry, level: number): Page {
    const pointer = pointerIn(reference)
    const page = this.read(pointer)
    const first = firstEntry(page)
    const isInPlace =
      levelOf(page) === level - 1 &&
      compareVersions(first.bytes, first.at, reference.bytes, reference.at) === 0
    if (isInPlace) return page
    throw this.outOfPlace(pointer)
  }

  outOfPlace(pointer: Pointer): PactError {
    return corrupt(this.#pathOf(pointer), pointer.position, 'a page is out of place in the map')
  }

  #load({ file, path, size }: VersionFile, pointer: Pointer): Page {
    const { generation, position, length, checksum } = pointer
    if (position + length > size) throw corrupt(path, size, 'the file ends too soon')
    const seed = pageSeed(this.salt, generation, position)
    const isIntact = (page: Buffer): boolean =>
      readUint32(page, 0) === checksum && isSoundPage(page, seed)
    return this.cache.add(pointer, (room) => {
      try {
        if (readChecked(file, room, position, isIntact)) return
      } catch (error) {
        throw ioError(`${quote(path)} could not be read`, error)
      }
      if (this.hasHalted()) throw lostToFailure(path)
      throw corrupt(path, position, 'a page fails its checksum')
    })
  }

  #pathOf({ generation }: Pointer): string {
    return dataPath(this.#directory, 'shadow', generation)
  }
}

function lostToFailure(path: string): PactError {
  const message = `${quote(path)} lacks a page since the disk failed. Close the store and open it again.`
  return new PactError('PACT_IO', message)
}
