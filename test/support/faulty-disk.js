import { basename } from 'node:path'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { system } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { latch } from './async.js'
import { newDirectory, openIn } from './stores.js'

export function systemError(code) {
  return Object.assign(new Error(`${code}: injected`), { code })
}

/**
 * Real files, behind a hook. `intercept(call, proceed)` sees `{ method, name, args }` for each
 * call, and may fail it, delay it, or proceed with other arguments.
 */
export class FaultyDisk {
  intercept = (_call, proceed) => proceed()
  /** The same for the reads that cannot wait. */
  interceptRead = (proceed) => proceed()
  /** The same for the opens that cannot wait, which also give the file's name. */
  interceptOpen = (proceed) => proceed()
  calls = []
  sizes = undefined

  open = (directory, options) => {
    const disk = this.wrap(nodeDisk)
    const environment = {
      ...(options?.shared && system),
      disk,
      clock: systemClock,
      sizes: this.sizes,
    }
    return openStore(environment, directory, options)
  }

  wrap(disk) {
    const now = {
      listNow: (directory) => disk.listNow(directory),
      openNow: (path) => {
        const file = this.interceptOpen(() => disk.openNow(path), basename(path))
        return { ...this.#wrapFile(file, path), sizeNow: () => file.sizeNow() }
      },
    }
    const proxy = this.#wrap(disk, (args) => args[0])
    return new Proxy(disk, { get: (_, method) => now[method] ?? proxy[method] })
  }

  /** The next `count` calls that match fail. */
  fail(method, code, { count = 1, name = /./ } = {}) {
    this.intercept = (call, proceed) => {
      const matches = call.method === method && name.test(call.name)
      return matches && count-- > 0 ? Promise.reject(systemError(code)) : proceed()
    }
  }

  /** Of the calls from now on, the one with this number fails. */
  failCall(number, code) {
    this.calls = []
    this.intercept = (_, proceed) =>
      number-- === 0 ? Promise.reject(systemError(code)) : proceed()
  }

  /** The next call that matches waits, until it is told to go on or to fail. */
  hold(method, name = /./) {
    const reached = latch()
    const released = latch()
    let isHeld = false
    this.intercept = async (call, proceed) => {
      if (isHeld || call.method !== method || !name.test(call.name)) return proceed()
      isHeld = true
      reached.open()
      const code = await released
      if (code !== undefined) throw systemError(code)
      return proceed()
    }
    return { reached, release: released.open }
  }

  #wrap(target, pathOf) {
    return new Proxy(target, {
      get:
        (_, method) =>
        async (...args) => {
          const call = { method, path: pathOf(args), name: basename(pathOf(args)), args }
          this.calls.push(`${method} ${call.name}`)
          const proceed = (...changed) => target[method](...(changed.length > 0 ? changed : args))
          // A close that fails has let go of the file all the same.
          const closed = method === 'close' && (await proceed())
          const result = await this.intercept(call, closed === false ? proceed : () => undefined)
          return method === 'open' ? this.#wrapFile(result, args[0]) : result
        },
    })
  }

  #wrapFile(file, path) {
    const proxy = this.#wrap(file, () => path)
    const methods = ['size', 'read', 'write', 'truncate', 'sync', 'close']
    const readNow = (...args) => this.interceptRead(() => file.readNow(...args), args[0])
    const wrapped = Object.fromEntries(methods.map((method) => [method, proxy[method]]))
    return { ...wrapped, readNow, probe: file.probe }
  }
}

export async function faultyStore(t, options, directory = newDirectory()) {
  const disk = new FaultyDisk()
  return { disk, ...(await openIn(t, directory, options, disk.open)) }
}

/** So small that a few hundred objects make a deep map, in many files. */
export const SMALL_SIZES = {
  page: 96,
  cache: 128 * 512,
  slice: 500,
  file: 4000,
  preallocation: 1600,
}

export async function smallShadowStore(
  t,
  options,
  directory = newDirectory(),
  sizes = SMALL_SIZES,
) {
  const disk = Object.assign(new FaultyDisk(), { sizes })
  return { disk, ...(await openIn(t, directory, { recovery: 'shadow', ...options }, disk.open)) }
}
