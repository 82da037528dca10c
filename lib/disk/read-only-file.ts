import { closeSync, fdatasync, fstatSync, openSync, readSync } from 'node:fs'
import { promisify } from 'node:util'
import { GiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import type { ReadOnlyFile } from './disk.js'
import { refuseChange } from './forgiving-disk.js'

/** A real file that is opened synchronously, for which Node gives a descriptor and no handle. */
export class NodeReadOnlyFile implements ReadOnlyFile {
  readonly write = refuseChange
  readonly truncate = refuseChange
  /** It is -1 once the file is closed, since the system may give the number to another file. */
  #fd: number
  /** Resolves when no sync is using the descriptor. */
  #syncs: Promise<unknown> | undefined

  constructor(path: string) {
    this.#fd = openSync(path, 'r')
  }

  sizeNow(): number {
    return fstatSync(this.#fd).size
  }

  readNow(into: Buffer, position: number): number {
    return readSync(this.#fd, into, 0, Math.min(into.length, GiB), position)
  }

  size(): Promise<number> {
    return Promise.resolve().then(() => this.sizeNow())
  }

  read(into: Buffer, position: number): Promise<number> {
    return Promise.resolve().then(() => this.readNow(into, position))
  }

  sync(): Promise<void> {
    const synced = promisify(fdatasync)(this.#fd)
    this.#syncs = Promise.all([this.#syncs, synced.catch(ignore)]).then(ignore)
    return synced
  }

  async close(): Promise<void> {
    const fd = this.#fd
    this.#fd = -1
    if (this.#syncs !== undefined) await this.#syncs
    if (fd >= 0) closeSync(fd)
  }
}
