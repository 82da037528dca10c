import { randomInt } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readdir, rename, unlink } from 'node:fs/promises'
import { connect, createServer, type ListenOptions, type Server } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { closeHeld, openHeld } from '../held-handles.js'
import { newLockName, parseLockName } from './lock-names.js'

// Each contender shows a listening socket in the directory, and then looks for others. Of any two,
// the later to show sees the earlier, so both cannot win. The kernel refuses connections to a dead
// process's socket, and queues those to a stopped or busy one's.

/** What file systems without sockets answer. */
export const NO_SOCKETS = new Set(['EPERM', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS'])

const LONGEST_PATH = 107
const MOST_ROUNDS = 50

export interface SocketGuard {
  isIntact: () => boolean
  release: () => Promise<void>
}

export async function takeSocketGuard(
  directory: string,
  scope: string,
): Promise<SocketGuard | undefined> {
  let lastRivals: string[] = []
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    const outcome = await contend(directory, scope)
    if (!Array.isArray(outcome)) return outcome
    // A mere contender withdraws as we did, and comes back under a new name.
    if (outcome.some((rival) => lastRivals.includes(rival))) return undefined
    lastRivals = outcome
    await sleep(5 + randomInt(10 * round))
  }
  return undefined
}

/** Wins the guard, or withdraws and names the live rivals. */
async function contend(directory: string, scope: string): Promise<SocketGuard | string[]> {
  const name = newLockName(scope)
  const shown = join(directory, `${name}.sock`)
  const handle = await openHeld(directory, 'r')
  let server: Server | undefined
  const release = async (): Promise<void> => {
    await unlink(shown).catch(ignore)
    if (server !== undefined) await close(server)
    await closeHeld(handle)
  }

  try {
    // The kernel cuts a long socket path without a word.
    const base = Buffer.byteLength(shown) > LONGEST_PATH ? `/proc/self/fd/${handle.fd}` : directory
    // It gets its name once it listens, lest it be taken for a dead one.
    server = await listen({ path: join(base, `${name}.bind`), writableAll: true })
    await rename(join(directory, `${name}.bind`), shown)
    const rivals = await liveSockets(base, scope, `${name}.sock`)
    if (rivals.length === 0) return { isIntact: () => existsSync(shown), release }
    await release()
    return rivals
  } catch (error) {
    await release()
    // A rival removed our socket in the moment before it listened.
    if (codeOf(error) === 'ENOENT' && existsSync(directory)) return []
    throw error
  }
}

/** Removes the dead ones on the way. Another host's only look dead, and are left to the lease. */
async function liveSockets(directory: string, scope: string, own: string): Promise<string[]> {
  const live: string[] = []
  for (const name of await readdir(directory)) {
    const other = parseLockName(name)
    if (name === own || other === undefined || other.ending === 'lease') continue
    if (!(await isDead(join(directory, name)))) live.push(name)
    else if (other.scope === scope) await unlink(join(directory, name)).catch(ignore)
  }
  return live.filter((name) => name.endsWith('.sock'))
}

function isDead(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy()
      resolve(false)
    })
    socket.on('error', (error) => {
      resolve(['ECONNREFUSED', 'ENOENT'].includes(codeOf(error)))
    })
  })
}

export function listen(options: ListenOptions): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy()).unref()
    server.on('error', reject)
    // Without `exclusive`, a cluster worker's socket would belong to its primary.
    server.listen({ ...options, exclusive: true }, () => {
      resolve(server)
    })
  })
}

export function close(server: Server): Promise<void> {
  return new Promise((resolve) => {
    server.close(() => {
      resolve()
    })
  })
}
