import { existsSync } from 'node:fs'
import { readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../../base/promises.js'
import { systemCode } from '../../errors.js'

// The kernel cannot see a writer on another host. So each host's writer also keeps a lease: a
// directory, named for the host, whose time proper-lockfile keeps fresh. A writer shows its own
// lease before it looks for others, so two that start together cannot both win.

export const LEASE_NAME = /^pact-[0-9a-f]{16}\.lease$/

const RENEW_MS = 1000
const STALE_MS = 10_000
const WATCH_MS = 100

export class Lease {
  readonly #path: string
  #unlock: (() => Promise<void>) | undefined
  #renewal: Promise<void> = Promise.resolve()

  private constructor(path: string) {
    this.#path = path
  }

  /** The caller holds this host's guard. Resolves with `undefined` if another host is writing. */
  static async take(directory: string, scope: string): Promise<Lease | undefined> {
    const own = `pact-${scope}.lease`
    const lease = new Lease(join(directory, own))
    await lease.#hold()
    try {
      for (const name of await readdir(directory)) {
        if (name === own || !LEASE_NAME.test(name)) continue
        if (await isRenewed(join(directory, name))) {
          await lease.release()
          return undefined
        }
        await rm(join(directory, name), { recursive: true, force: true })
      }
      return lease
    } catch (error) {
      await lease.release()
      throw error
    }
  }

  /** A host that takes over removes the lease, and nobody else makes one of this name. */
  isIntact(): boolean {
    return existsSync(this.#path)
  }

  async release(): Promise<void> {
    await this.#renewal
    await this.#unlock?.().catch(ignore)
  }

  async #hold(): Promise<void> {
    const { lock } = await loadLockfile()
    // The guard proves that whoever left this host's lease is dead, whatever its time says.
    await rm(this.#path, { recursive: true, force: true })
    this.#unlock = await lock(this.#path, {
      lockfilePath: this.#path,
      realpath: false,
      stale: STALE_MS,
      update: RENEW_MS,
      onCompromised: () => {
        // proper-lockfile also gives up if the lease was merely touched.
        if (this.isIntact()) this.#renewal = this.#hold().catch(ignore)
      },
    })
  }
}

/** A lease that looks fresh is watched, since its time may come from a clock that is ahead. */
async function isRenewed(path: string): Promise<boolean> {
  const first = await timeOf(path)
  if (first === undefined) return false
  const patience = Math.min(first + STALE_MS - Date.now(), STALE_MS)
  for (let waited = 0; waited < patience; waited += WATCH_MS) {
    await sleep(WATCH_MS)
    const time = await timeOf(path)
    if (time !== first) return time !== undefined
  }
  return false
}

async function timeOf(path: string): Promise<number | undefined> {
  try {
    return (await stat(path)).mtimeMs
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  }
}

/** Loaded late because it installs signal handlers, which a mere import of pactdb should not. */
async function loadLockfile() {
  const { default: lockfile } = await import('proper-lockfile')
  // Alone, its handler would turn a write past the file size limit into the death of the process.
  if (process.platform !== 'win32' && !process.listeners('SIGXFSZ').includes(ignore)) {
    process.on('SIGXFSZ', ignore)
  }
  return lockfile
}
