import { dirname } from 'node:path'
import { systemError } from './faulty-disk.js'
import { SimulatedFile } from './simulated-file.js'
import { DIRECTORY } from './simulated-storage.js'

/**
 * The engine's disk interface over a simulated storage. Calls take random times, and so overlap.
 *
 * - `onMoment(text)` is called before, during and after each call: wherever a crash could fall.
 * - `faultOf(number)` may give the code of an error with which to fail the call of that number.
 */
export class SimulatedDisk {
  calls = 0
  openFiles = 0
  hasFailedSync = false
  /** While a test looks at the store, its reads do not fail. */
  isInspected = false
  #world

  constructor(world) {
    this.#world = world
  }

  open(path, mode) {
    const { storage } = this.#world
    const find = () => {
      this.#find(mode === 'create' ? dirname(path) : path)
      if (mode === 'create') storage.changeName({ to: path, node: new SimulatedFile() })
      return storage.names.get(path)
    }
    return this.#call(`open ${path}`, find).then((file) => this.#handle(file, path))
  }

  list(directory) {
    return this.#call('list', () => this.#find(directory) && this.#world.storage.list(directory))
  }

  makeDirectory(directory) {
    const { storage } = this.#world
    const make = (path) => {
      if (storage.names.has(path)) return
      make(dirname(path))
      storage.changeName({ to: path, node: DIRECTORY })
    }
    return this.#call('makeDirectory', () => make(directory))
  }

  rename(from, to) {
    return this.#call(`rename ${from}`, () =>
      this.#world.storage.changeName({ from, to, node: this.#find(from) }),
    )
  }

  remove(from) {
    return this.#call(`remove ${from}`, () => this.#world.storage.changeName({ from }))
  }

  syncDirectory(directory) {
    return this.#call(
      `syncDirectory ${directory}`,
      this.#world.storage.beginDirectorySync(directory),
    )
  }

  lock() {
    return this.#call('lock', () => ({ lost: () => undefined, release: async () => undefined }))
  }

  #find(path) {
    if (!this.#world.storage.names.has(path)) throw systemError('ENOENT')
    return this.#world.storage.names.get(path)
  }

  #handle(file, path) {
    const { random, onMoment } = this.#world
    const perhapsShort = (length) =>
      random(8) === 0 ? Math.min(1 + random(length), length) : length
    let isOpen = true
    this.openFiles++
    const call = (name, ...actions) =>
      isOpen ? this.#call(`${name} ${path}`, ...actions) : Promise.reject(systemError('EBADF'))
    const write = (bytes, position, length) => {
      if (length > 0) file.change({ position, data: Buffer.from(bytes.subarray(0, length)) })
      return length
    }

    return {
      size: () => call('size', () => file.cached.length),
      read: (into, position) =>
        call('read', () =>
          file.cached.subarray(position).copy(into, 0, 0, perhapsShort(into.length)),
        ),
      readNow: (into, position) => {
        if (!isOpen) throw systemError('EBADF')
        const code = this.isInspected ? undefined : this.#world.faultOf(this.calls++)
        if (code !== undefined) throw systemError(code)
        return file.cached.subarray(position).copy(into, 0, 0, perhapsShort(into.length))
      },
      write: (bytes, position) =>
        call(
          'write',
          () => {
            const length = perhapsShort(bytes.length)
            const part = write(bytes, position, random(length))
            onMoment(`during write ${path}`)
            return part + write(bytes.subarray(part), position + part, length - part)
          },
          () => write(bytes, position, random(2) === 0 ? bytes.length : random(bytes.length)),
        ),
      truncate: (position) => call('truncate', () => file.change({ position })),
      sync: () => {
        const { succeed, fail } = file.beginSync()
        return call('sync', succeed, () => {
          this.hasFailedSync = true
          fail(random)
        })
      },
      close: () => {
        const closed = call('close', () => undefined)
        this.openFiles -= Number(isOpen)
        isOpen = false
        return closed
      },
    }
  }

  /** Unless told otherwise, a call that fails may have taken effect all the same. */
  async #call(name, act, actOnFailure = () => this.#world.random(2) === 0 && act()) {
    const { clock, random, onMoment, faultOf } = this.#world
    const number = this.calls++
    await clock.sleep(random(20) === 0 ? random(30) : random(3))
    onMoment(`before call ${number}, ${name}`)
    const code = faultOf(number)
    const result = code === undefined ? act() : actOnFailure()
    onMoment(`after call ${number}, ${name}${code ? `, failed with ${code}` : ''}`)
    await clock.sleep(random(2))
    if (code !== undefined) throw systemError(code)
    return result
  }
}
