import { basename, dirname } from 'node:path'
import { systemError } from './faulty-disk.js'

/**
 * What a simulated disk must remember to behave as Windows does under libuv. A file that is removed
 * while it is open stays listed until its last handle is closed. Meanwhile it can be neither opened
 * nor removed again, and its name cannot be used.
 */
export class WindowsRules {
  #handles = new Map()
  /** Paths to the files that wait for their handles. */
  #removed = new Map()

  /** Returns what to call when the handle is closed. */
  hold(file) {
    const count = (change) => this.#handles.set(file, (this.#handles.get(file) ?? 0) + change)
    count(1)
    return () => count(-1)
  }

  checkName(path) {
    if (this.#isWaiting(path)) throw systemError('EPERM')
  }

  remove(path, file) {
    this.checkName(path)
    this.#removed.set(path, file)
  }

  removedNames(directory) {
    const paths = [...this.#removed.keys()].filter((path) => dirname(path) === directory)
    return paths.filter((path) => this.#isWaiting(path)).map((path) => basename(path))
  }

  #isWaiting(path) {
    return this.#handles.get(this.#removed.get(path)) > 0
  }
}
