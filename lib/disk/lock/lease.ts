import fs, { existsSync, type NoParamCallback } from 'node:fs'
import { readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { loadLockfile } from './load-lockfile.js'
import { newLockName, parseLockName } from './lock-names.js'

// The kernel cannot see a writer on another host. So each writer also keeps a lease: a directory
// whose time proper-lockfile keeps fresh. A writer shows its own lease before it looks for others,
// so two that start together cannot both win.

const RENEW_MS = 1000
const STALE_MS = 10_000
const WATCH_MS = 100

/** How long a holder may go on trusting that its lease is there. */
export const TRUST_MS = 1000

export class Lease {
  readonly #path: string
  #unlock: (() => Promise<void>) | undefined
  #renewal: Promise<void> = Promise.resolve()

  private constructor(path: string) {
    this.#path = path
  }

  /** The caller holds this scope's guard. Resolves with `undefined` if another host is writing. */
  static async take(directory: string, scope: string): Promise<Lease | undefined> {
    const lease = new Lease(join(directory, `${newLockName(scope)}.lease`))
    await lease.#keepFresh(fs)
    let isWon = false
    try {
      isWon = await lease.#displaceOthers(directory, scope)
      return isWon ? lease : undefined
    } finally {
      if (!isWon) await lease.release()
    }
  }

  /** Whoever takes over removes the lease. */
  isIntact(): boolean {
    return existsSync(this.#path)
  }

  async release(): Promise<void> {
    await this.#renewal
    await this.#unlock?.().catch(ignore)
    await remove(this.#path).catch(ignore)
  }

  async #displaceOthers(directory: string, scope: string): Promise<boolean> {
    const files = (await readdir(directory)).flatMap((name) => {
      const parsed = parseLockName(name)
      return parsed === undefined ? [] : { ...parsed, path: join(directory, name) }
    })
    const leases = files.filter(({ ending, path }) => ending === 'lease' && path !== this.#path)
    // The guard proves that the holders of this scope's leases are dead, whatever their times say.
    const foreign = leases.filter((lease) => lease.scope !== scope)
    for (const { path } of foreign) if (await this.#isRenewed(path)) return false

    // Another host's socket goes only with its stale lease: without one, it may be a contender's.
    const isDead = (file: (typeof files)[number]): boolean =>
      leases.includes(file) || foreign.some((lease) => lease.scope === file.scope)
    for (const { path } of files.filter(isDead)) await remove(path)
    if (foreign.length > 0) await sleep(TRUST_MS)
    return true
  }

  /** Ages are taken from change times, which the file server sets, so hosts' clocks may differ. */
  async #isRenewed(path: string): Promise<boolean> {
    const first = await changeTime(path)
    if (first === undefined) return false
    const age = Math.max(((await changeTime(this.#path)) ?? first) - first, 0)
    for (let waited = age; waited < STALE_MS; waited += WATCH_MS) {
      await sleep(WATCH_MS)
      const time = await changeTime(path)
      if (time !== first) return time !== undefined
    }
    return false
  }

  async #keepFresh(fileSystem: object): Promise<void> {
    const { lock } = await loadLockfile()
    this.#unlock = await lock(this.#path, {
      lockfilePath: this.#path,
      realpath: false,
      stale: STALE_MS,
      update: RENEW_MS,
      fs: { ...fileSystem },
      // It also gives up on a lease that was merely touched. That one is taken up again as it is.
      onCompromised: () => {
        const mkdir = (_: string, done: NoParamCallback): void => done(null)
        if (this.isIntact()) this.#renewal = this.#keepFresh({ ...fs, mkdir }).catch(ignore)
      },
    })
  }
}

function remove(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true })
}

async function changeTime(path: string): Promise<number | undefined> {
  try {
    return (await stat(path)).ctimeMs
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}
