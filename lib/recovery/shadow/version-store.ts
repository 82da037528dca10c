import { copyBytes, readUint32 } from '../../base/bytes.js'
import { compareVersions } from '../../codec/version.js'
import { readChecked } from '../../disk/files.js'
import { corrupt, ioError, PactError, quote } from '../../errors.js'
import { dataPath } from '../files/file-names.js'
import { CIPHER_OVERHEAD } from '../files/keyring.js'
import { missingFile } from '../files/locate.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import { PageCache } from './page-cache.js'
import {
  decryptPage,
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

/**
 * Reads the pages of a version store, synchronously and through the cache. A page is checked when
 * it is loaded from its file. Damage throws `PACT_CORRUPT`, and a failed read `PACT_IO`.
 *
 * The `borrow` methods return a page in the cache's memory, which is valid only until two more
 * pages have been read or written. The `read` methods return a page that the caller may keep.
 */
export class VersionStore {
  readonly files: VersionFiles
  readonly cache: PageCache
  /** The number of keys below each branch that has been counted, by the branch's pointer. */
  readonly subtreeSizes = new Map<string, number>()
  /** The salt of the pages' checksums, from the root. */
  readonly salt: number
  /** How many bytes follow each page in its file: none, unless the store is encrypted. */
  readonly pageOverhead: number
  /**
   * True for a page that has been written but not synced. A failing disk can lose such a page
   * before a sync reports the failure, so a bad checksum there is `PACT_IO` and not damage. The
   * writer or the follower sets this function.
   */
  isUnsynced: (pointer: Pointer) => boolean = () => false
  readonly #directory: string

  constructor(context: RecoveryContext, files: VersionFiles, salt: number) {
    this.files = files
    this.cache = new PageCache(sizesOf(context).cache)
    this.salt = salt
    this.pageOverhead = context.keyring === undefined ? 0 : CIPHER_OVERHEAD
    this.#directory = context.directory
  }

  read(pointer: Pointer): Page {
    return this.#keep(this.borrow(pointer))
  }

  /**
   * Reads the page that a reference leads to. `level` is that of the page that holds the reference.
   */
  readChild({ bytes, at }: PageEntry, level: number): Page {
    return this.#keep(this.borrowChild(bytes, at, level))
  }

  /** Like `read`, without the copy. */
  borrow(pointer: Pointer): Page {
    const file = this.files.get(pointer.generation)
    if (file === undefined) throw missingFile(this.#pathOf(pointer))
    return this.cache.get(pointer) ?? this.#load(file, pointer)
  }

  /**
   * Like `readChild`, without the copy. The child must be one level down, and begin with the
   * reference's key.
   */
  borrowChild(bytes: Buffer, referenceAt: number, level: number): Page {
    const pointer = pointerIn(bytes, referenceAt)
    const page = this.borrow(pointer)
    const isInPlace =
      levelOf(page) === level - 1 &&
      compareVersions(page.bytes, page.at + PAGE_HEADER, bytes, referenceAt) === 0
    if (isInPlace) return page
    throw this.outOfPlace(pointer)
  }

  /**
   * Checks the bytes that were read from this position of a file, and returns them as a page, or
   * `undefined` if they are none. The stored bytes are left as they are, since a mirror may repair
   * its other copy with them.
   */
  decode({ generation, cipher }: VersionFile, stored: Buffer, position: number) {
    if (this.pageOverhead > 0)
      return cipher && decryptPage(cipher, stored, this.salt, generation, position)
    return isValidPage(stored, pageSeed(this.salt, generation, position)) ? stored : undefined
  }

  /** The error for an intact page that does not belong where the map has it. */
  outOfPlace(pointer: Pointer): PactError {
    return corrupt(this.#pathOf(pointer), pointer.position, 'a page is out of place in the map')
  }

  /**
   * Copies a page out of the cache. A page that is too large for the cache has its own buffer
   * already.
   */
  #keep(page: Page): Page {
    const length = lengthOf(page)
    return this.cache.canHold(length) ? copyOut(page.bytes, page.at, length) : page
  }

  #load(versionFile: VersionFile, pointer: Pointer): Page {
    const { file, path, size } = versionFile
    const { position, checksum } = pointer
    const length = pointer.length + this.pageOverhead
    if (position + length > size) throw corrupt(path, size, 'the file ends too soon')
    return this.cache.add(pointer, (room) => {
      const isIntact = (stored: Buffer): boolean => {
        if (readUint32(stored, 0) !== checksum) return false
        const page = this.decode(versionFile, stored, position)
        if (page !== undefined && page !== room) room.set(page)
        return page !== undefined
      }
      try {
        const into = length === room.length ? room : Buffer.allocUnsafe(length)
        if (readChecked(file, into, position, isIntact)) return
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

/**
 * Copies a page or a version into Node's buffer pool. The slabs of tentative versions are avoided,
 * because an open transaction would then keep all that it had read in memory along with its writes.
 */
export function copyOut(bytes: Buffer, at: number, length: number): Page {
  const copy = Buffer.allocUnsafe(length)
  copyBytes(bytes, at, length, copy, 0)
  return { bytes: copy, at: 0 }
}

function lostToFailure(path: string): PactError {
  const message = `${quote(path)} lacks a page that was not yet synced, so the disk has failed. Close the store and open it again.`
  return new PactError('PACT_IO', message)
}
