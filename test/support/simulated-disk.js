import { dirname } from 'node:path'
import { systemError } from './faulty-disk.js'
import { SimulatedFile } from './simulated-file.js'
import { DIRECTORY } from './simulated-storage.js'

/** Each open looks for several files that are not there, and a new error is slow to make. */
const NOT_FOUND = Object.freeze(systemError('ENOENT'))

/**
 * The engine's disk interface over a simulated storage. Calls take random times, and so overlap.
 *
 * - `onMoment(text)` is called before, during and after each call: wherever a crash could fall.
 * - `faultOf(number, name)` may give the code of an error with which to fail that call. Its name is
 *   a verb and a path.
 * - With `isInstant`, calls take no time and never fail, which is much cheaper to simulate.
 * - `windows`, a `WindowsRules` that the disks of several processes may share, adds those rules.
 * - With `sharesSyncErrors`, a failed sync also fails the next one of each other descriptor that was
 *   open, as on Linux.
 * - `takeLock(directory)` returns a lock or throws. Without it, the lock is always free.
 */
export class SimulatedDisk {
  calls = 0
  openFiles = 0
  /** The paths of the files whose sync has failed. */
  failedSyncs = []
  /** While a test looks at the store, its reads do not fail. */
  isInspected = false
  #world

  constructor(world) {
    this.#world = world
  }

  open(path, mode) {
    const { storage, windows } = this.#world
    const find = () => {
      windows?.checkName(path)
      this.#find(mode === 'create' ? dirname(path) : path)
      if (mode === 'create') storage.changeName({ to: path, node: new SimulatedFile() })
      return storage.names.get(path)
    }
    return this.#call(`${mode === 'create' ? mode : 'open'} ${path}`, find).then((file) =>
      this.#handle(file, path, mode),
    )
  }

  openNow(path) {
    this.#callNow(`open ${path}`)
    this.#world.windows?.checkName(path)
    const file = this.#find(path)
    const sizeNow = () => {
      this.#callNow(`size ${path}`)
      return file.cached.length
    }
    return { ...this.#handle(file, path, 'read'), sizeNow }
  }

  list(directory) {
    return this.#call(`list ${directory}`, () => this.#namesIn(directory))
  }

  listNow(directory) {
    this.#callNow(`list ${directory}`)
    return this.#namesIn(directory)
  }

  makeDirectory(directory) {
    const { storage } = this.#world
    const make = (path) => {
      if (storage.names.has(path)) return
      make(dirname(path))
      storage.changeName({ to: path, node: DIRECTORY })
    }
    return this.#call(`makeDirectory ${directory}`, () => make(directory))
  }

  rename(from, to) {
    return this.#call(`rename ${from}`, () =>
      this.#world.storage.changeName({ from, to, node: this.#find(from) }),
    )
  }

  remove(from) {
    const { storage, windows } = this.#world
    return this.#call(`remove ${from}`, () => {
      windows?.remove(from, storage.names.get(from))
      storage.changeName({ from })
    })
  }

  syncDirectory(directory) {
    const succeed = this.#world.storage.beginDirectorySync(directory)
    return this.#call(`syncDirectory ${directory}`, succeed)
  }

  lock(directory) {
    const { takeLock } = this.#world
    const takeNone = () => undefined
    if (takeLock) return this.#call(`lock ${directory}`, () => takeLock(directory), takeNone)
    return this.#call(`lock ${directory}`, () => ({
      lost: () => undefined,
      release: async () => undefined,
    }))
  }

  #namesIn(directory) {
    const { storage, windows } = this.#world
    this.#find(directory)
    return [...storage.list(directory), ...(windows?.removedNames(directory) ?? [])]
  }

  #find(path) {
    if (!this.#world.storage.names.has(path)) throw NOT_FOUND
    return this.#world.storage.names.get(path)
  }

  #probe(file) {
    const { storage } = this.#world
    return {
      isSurelyAt: (path) => storage.names.get(path) === file,
      statAt(path) {
        const found = storage.names.get(path)
        return found && { isSameFile: found === file, size: found.cached.length }
      },
      listBeside: (path) => storage.list(dirname(path)),
    }
  }

  #handle(file, path, mode) {
    const { random, onMoment, windows, sharesSyncErrors } = this.#world
    const letGo = windows?.hold(file)
    const perhapsShort = (length) =>
      random(8) === 0 ? Math.min(1 + random(length), length) : length
    let isOpen = true
    let knownFailures = file.failedSyncs
    this.openFiles++
    const call = (name, ...actions) =>
      isOpen ? this.#call(`${name} ${path}`, ...actions) : Promise.reject(systemError('EBADF'))
    const write = (bytes, position, length) => {
      if (length > 0) file.change({ position, data: Buffer.from(bytes.subarray(0, length)) })
      return length
    }

    return {
      probe: mode === 'read' ? undefined : this.#probe(file),
      size: () => call('size', () => file.cached.length),
      read: (into, position) =>
        call('read', () =>
          file.cached.subarray(position).copy(into, 0, 0, perhapsShort(into.length)),
        ),
      readNow: (into, position) => {
        if (!isOpen) throw systemError('EBADF')
        this.#callNow(`read ${path}`)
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
        if (windows && mode === 'read') return Promise.reject(systemError('EPERM'))
        const { succeed, fail } = file.beginSync()
        const succeedUnlessFailed = () => {
          if (!sharesSyncErrors || knownFailures === file.failedSyncs) return succeed()
          knownFailures = file.failedSyncs
          throw systemError('EIO')
        }
        return call('sync', succeedUnlessFailed, () => {
          this.failedSyncs.push(path)
          fail(random)
          knownFailures = file.failedSyncs
        })
      },
      close: () => {
        const closed = call('close', () => undefined)
        this.openFiles -= Number(isOpen)
        if (isOpen) letGo?.()
        isOpen = false
        return closed
      },
    }
  }

  /** A synchronous call only reads, so it has no moments, but it may fail. */
  #callNow(name) {
    const code = this.isInspected ? undefined : this.#world.faultOf(this.calls++, name)
    if (code !== undefined) throw systemError(code)
  }

  /** Unless told otherwise, a call that fails may have taken effect all the same. */
  async #call(name, act, actOnFailure = () => this.#world.random(2) === 0 && act()) {
    const { clock, random, onMoment, faultOf, isInstant } = this.#world
    const number = this.calls++
    if (isInstant) {
      const result = act()
      onMoment(`after call ${number}, ${name}`)
      return result
    }
    await clock.sleep(random(20) === 0 ? random(30) : random(3))
    onMoment(`before call ${number}, ${name}`)
    const code = faultOf(number, name)
    const result = code === undefined ? act() : actOnFailure()
    onMoment(`after call ${number}, ${name}${code ? `, failed with ${code}` : ''}`)
    await clock.sleep(random(2))
    if (code !== undefined) throw systemError(code)
    return result
  }
}
