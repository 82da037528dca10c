import { constants } from 'node:fs'
import { open, stat } from 'node:fs/promises'
import type { Server } from 'node:net'
import { hostname } from 'node:os'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { closeHeld, openHeld } from '../held-handles.js'
import type { Guard, GuardOutcome } from './guard.js'
import { bootId, namespaceId } from './host.js'
import { newLockName, type LockName } from './lock-names.js'
import { listen, takeSocketGuard } from './socket-guard.js'

// Each kind of guard tests itself once it is taken, by trying what a second writer would try. It
// resolves with `undefined` if it does not work here, and the next kind takes its place.

const HAS_O_EXLOCK = new Set(['darwin', 'freebsd', 'netbsd', 'openbsd'])

export async function takeGuard(directory: string): Promise<GuardOutcome> {
  if (process.platform === 'win32') return (await takePipes(directory)) ?? noGuard()
  return (
    (HAS_O_EXLOCK.has(process.platform) ? await takeFileLock(directory) : undefined) ??
    (await takeSocketGuard(directory)) ??
    (await takeAbstractSocket(directory)) ??
    noGuard()
  )
}

/** Leaves every decision to the lease. */
function noGuard(): Guard {
  return scopedGuard(newLockName([undefined]), ignore)
}

/** For a guard that only one process of a scope can have, and that has no file to lose. */
function scopedGuard(name: LockName, release: () => void | Promise<void>): Guard {
  return {
    kind: 'held',
    name,
    provesDead: (lease) => lease.scope === name.scope,
    isIntact: () => true,
    release: async () => release(),
  }
}

/** macOS and the BSDs take a `flock` as part of `open`. Node has no name for the flag. */
const O_EXLOCK = 0x20

async function takeFileLock(directory: string): Promise<GuardOutcome | undefined> {
  const flags = constants.O_RDONLY | constants.O_NONBLOCK | O_EXLOCK
  const { dev, ino } = await stat(directory, { bigint: true })
  const handle = await openHeld(directory, flags).catch(codeOf)
  if (typeof handle === 'string') return handle === 'EAGAIN' ? { kind: 'busy' } : undefined

  const second = await open(directory, flags).then((other) => other.close(), codeOf)
  if (second === 'EAGAIN') {
    const name = newLockName(['flock', hostname(), `${dev}-${ino}`])
    return scopedGuard(name, () => closeHeld(handle))
  }
  await closeHeld(handle)
  return undefined
}

/**
 * On Windows, `stat` gives the volume's serial number in 32 bits, in 64 or as 0, depending on the
 * version of Node. The low 32 bits from an open handle are the same in all. Earlier versions of
 * pactdb name their pipe by `stat`, so that pipe is taken too.
 */
async function takePipes(directory: string): Promise<GuardOutcome | undefined> {
  const byPath = await stat(directory, { bigint: true })
  const handle = await open(directory, 'r')
  const byHandle = await handle.stat({ bigint: true }).finally(() => handle.close())
  const stable = address('\\\\.\\pipe\\', BigInt.asUintN(32, byHandle.dev), byHandle.ino)
  const earlier = address('\\\\.\\pipe\\', byPath.dev, byPath.ino)
  return takeAddresses(new Set([stable, earlier]), newLockName([hostname(), stable]))
}

/** Linux's abstract sockets need no file, but each network namespace has its own. */
async function takeAbstractSocket(directory: string): Promise<GuardOutcome | undefined> {
  const { dev, ino } = await stat(directory, { bigint: true })
  const path = address('\0', dev, ino)
  return takeAddresses([path], newLockName([await bootId(), await namespaceId('net'), path]))
}

/** Versions of Node differ on whether they pad an abstract name, so this one needs no padding. */
function address(prefix: string, dev: bigint, ino: bigint): string {
  return `${prefix}pactdb-${dev}-${ino}-`.padEnd(108, 'x')
}

/** Listens on addresses that only one process can have. */
async function takeAddresses(
  paths: Iterable<string>,
  name: LockName,
): Promise<GuardOutcome | undefined> {
  const servers: Server[] = []
  const release = (): void => {
    for (const server of servers) server.close()
  }
  const tryToListen = (path: string): Promise<string> =>
    listen(path).then((server) => {
      servers.push(server)
      return 'listening'
    }, codeOf)

  for (const path of paths) {
    const first = await tryToListen(path)
    if (first === 'listening' && (await tryToListen(path)) === 'EADDRINUSE') continue
    release()
    return first === 'EADDRINUSE' ? { kind: 'busy' } : undefined
  }
  return scopedGuard(name, release)
}
