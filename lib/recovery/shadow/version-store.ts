import { copyBytes, readUint32 } from '../../codec/bytes.js'
import { compareVersions } from '../../codec/version.js'
import { readChecked } from '../../disk/files.js'
import { corrupt, ioError, PactError, quote } from '../../errors.js'
import { dataPath } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import { PageCache } from './page-cache.js'
import {
  isValidPage,
  lengthOf,
  levelOf,
  PAGE_HEADER,
  pageSeed,
  pointerIn,
  type Page,
  type PageEntry,
  type Pointer,
} from './page.js'
import type { VersionFile, VersionFiles } from './version-files.js'

/** Loads pages on demand, on this thread, and checks each as it loads. */
export class VersionStore {
  readonly files: VersionFiles
  readonly cache: PageCache
  readonly salt: number
  /** A failed sync can take such a page, even before the failure is reported. */
  isUnsynced: (pointer: Pointer) => boolean = () => false
  readonly #directory: string

  constructor(context: RecoveryContext, files: VersionFiles, salt: number) {
    this.files = files
    this.cache = new PageCache(sizesOf(context).cache)
    this.salt = salt
    this.#directory = context.directory
  }

  read(pointer: Pointer): Page {
    return this.#own(this.borrow(pointer))
  }

  /** The page that a reference leads to, from a page of the given level. */
  readChild({ bytes, at }: PageEntry, level: number): Page {
    return this.#own(this.borrowChild(bytes, at, level))
  }

  /** Like `read`, but the page is valid only until two more have been read or written. */
  borrow(pointer: Pointer): Page {
    const file = this.files.get(pointer.generation)
    if (file === undefined) throw missingFile(this.#pathOf(pointer))
    return this.cache.get(pointer) ?? this.#load(file, pointer)
  }

  borrowChild(bytes: Buffer, referenceAt: number, level: number): Page {
    const pointer = pointerIn(bytes, referenceAt)
    const page = this.borrow(pointer)
    const isInPlace =
      levelOf(page) === level - 1 &&
      compareVersions(page.bytes, page.at + PAGE_HEADER, bytes, referenceAt) === 0
    if (isInPlace) return page
    throw this.outOfPlace(pointer)
  }

  outOfPlace(pointer: Pointer): PactError {
    return corrupt(this.#pathOf(pointer), pointer.position, 'a page is out of place in the map')
  }

  #own(page: Page): Page {
    const length = lengthOf(page)
    return this.cache.takes(length) ? copyOut(page.bytes, page.at, length) : page
  }

  #load({ file, path, size }: VersionFile, pointer: Pointer): Page {
    const { generation, position, length, checksum } = pointer
    if (position + length > size) throw corrupt(path, size, 'the file ends too soon')
    const seed = pageSeed(this.salt, generation, position)
    const isIntact = (page: Buffer): boolean =>
      readUint32(page, 0) === checksum && isValidPage(page, seed)
    return this.cache.add(pointer, (room) => {
      try {
        if (readChecked(file, room, position, isIntact)) return
      } catch (error) {
        throw ioError(`${quote(path)} could not be read`, error)
      }
      if (this.isUnsynced(pointer)) throw lostToFailure(path)
      throw corrupt(path, position, 'a page fails its checksum')
    })
  }

  #pathOf({ generation }: Pointer): string {
    return dataPath(this.#directory, 'shadow', generation)
  }
}

/** Not into the slabs of tentative versions, which would keep it in memory with them. */
export function copyOut(bytes: Buffer, at: number, length: number): Page {
  const copy = Buffer.allocUnsafe(length)
  copyBytes(bytes, at, length, copy, 0)
  return { bytes: copy, at: 0 }
}

function lostToFailure(path: string): PactError {
  const message = `${quote(path)} lacks a page that was not yet synced, so the disk has failed. Close the store and open it again.`
  return new PactError('PACT_IO', message)
}
