import { readdirSync } from 'node:fs'
import { system } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { startChild } from './children.js'
import { FaultyDisk } from './faulty-disk.js'
import { openIn } from './stores.js'

/**
 * Opens a shared store as if in a thread of its own: it has its own engine and real sockets. Its
 * `disk` injects faults.
 */
export async function openMember(t, directory, options, internal) {
  const disk = new FaultyDisk()
  const environment = { ...system, disk: disk.wrap(system.disk) }
  const opener = (path, all) => openStore(environment, path, all, internal)
  return { disk, ...(await openIn(t, directory, { shared: true, ...options }, opener)) }
}

/** The files by which members find each other. */
export function memberFiles(directory) {
  return readdirSync(directory).filter((name) => /\.(member|options|owner)(\.tmp)?$/.test(name))
}

/**
 * Starts a process that opens a shared store. `run(work, ...args)` sends it a function as text, calls
 * that with the store, and settles as it does. With `user`, the process has those ids.
 */
export function startMember(t, directory, options = {}, user = undefined) {
  const main = async ({ open, say }, directory, options, user) => {
    const { createInterface } = await import('node:readline')
    if (user) {
      // The package's files may be closed to that user, so all of its code is loaded first.
      await open(`${directory}/none`, { shared: true, readOnly: true }).catch(() => undefined)
      process.setgroups([])
      process.setgid(user.gid)
      process.setuid(user.uid)
    }
    const failure = ({ code, message }) => ({ error: { code, message } })
    const db = await open(directory, { shared: true, ...options }).catch((error) => error)
    say(db instanceof Error ? failure(db) : { value: db.role })
    for await (const line of createInterface(process.stdin)) {
      const call = async () => ({ value: await (0, eval)(JSON.parse(line))(db) })
      say(await call().catch(failure))
    }
  }
  const child = startChild(t, main, [directory, options, user])
  const answer = async () => {
    const { value, error } = await child.next()
    if (error) throw Object.assign(new Error(error.message), error)
    return value
  }
  return {
    ...child,
    opened: answer(),
    run(work, ...args) {
      child.tell(JSON.stringify(`(db) => (${work})(db, ...${JSON.stringify(args)})`))
      return answer()
    },
  }
}
