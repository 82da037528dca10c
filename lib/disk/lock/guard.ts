import { createHash } from 'node:crypto'
import { constants } from 'node:fs'
import { readFile, readlink, stat } from 'node:fs/promises'
import { hostname } from 'node:os'
import { codeOf } from '../../errors.js'
import { closeHeld, openHeld } from '../held-handles.js'
import { close, listen, NO_SOCKETS, takeSocketGuard } from './socket-guard.js'

/** Something that the kernel holds for us, and lets go the moment that we die. */
export interface Guard {
  /** Names the processes that this guard keeps out: as a rule, all on this host. */
  readonly scope: string
  isIntact(): boolean
  release(): Promise<void>
}

/** Resolves with `undefined` if a live process holds the guard. */
export async function takeGuard(directory: string): Promise<Guard | undefined> {
  if (process.platform === 'win32') return takeName('\\\\.\\pipe\\', directory, hostname())
  if (process.platform !== 'linux') return takeOpenLock(directory)

  // Containers have host names of their own, but share the kernel and so its boot id.
  const kernel = await readFile('/proc/sys/kernel/random/boot_id', 'utf8').catch(hostname)
  try {
    const socket = await takeSocketGuard(directory, digest(kernel))
    return socket && { ...socket, scope: digest(kernel) }
  } catch (error) {
    if (!NO_SOCKETS.has(codeOf(error))) throw error
    // An abstract socket needs no file, but is seen only inside one network namespace.
    const namespace = await readlink('/proc/self/ns/net').catch(hostname)
    return takeName('\0', directory, kernel + namespace)
  }
}

/** Listens on a name that only one process can have. */
async function takeName(space: string, directory: string, scope: string) {
  const { dev, ino } = await stat(directory, { bigint: true })
  // Node versions differ on whether they pad an abstract name, so this one needs no padding.
  const path = `${space}pactdb-${dev}-${ino}-`.padEnd(108, 'x')
  try {
    const server = await listen({ path })
    return { scope: digest(scope), isIntact: () => true, release: () => close(server) }
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined
    throw error
  }
}

/** macOS and the BSDs take a `flock` as part of `open`. Node has no name for the flag. */
const O_EXLOCK = 0x20

async function takeOpenLock(directory: string): Promise<Guard | undefined> {
  try {
    const handle = await openHeld(directory, constants.O_RDONLY | constants.O_NONBLOCK | O_EXLOCK)
    return { scope: digest(hostname()), isIntact: () => true, release: () => closeHeld(handle) }
  } catch (error) {
    if (codeOf(error) === 'EAGAIN') return undefined
    throw error
  }
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 12)
}
