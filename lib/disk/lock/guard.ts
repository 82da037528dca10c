import { constants, existsSync } from 'node:fs'
import { chmod, open, readdir, rename, stat, statfs, unlink } from 'node:fs/promises'
import { connect, createServer, type Server, type Socket } from 'node:net'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { closeHeld, openHeld } from '../held-handles.js'
import { bootId, namespaceId } from './holder.js'
import { lockFilesAmong, newLockName, type LockName } from './lock-names.js'

// The guard: the part of the writer's lock that the kernel holds, and frees the moment that its
// writer dies.
//
// Node has no portable file lock, so there are several kinds: named pipes on Windows, `flock` on
// macOS and the BSDs, a Unix socket in the directory, and an abstract socket on Linux. Each kind
// tests itself once it is taken, by trying what a second writer would try. If it does not work
// here, its function resolves with `undefined`, and the next kind is tried. If none works, the
// lease alone decides.
//
// A guard excludes only the writers of its scope, which is part of its `LockName`.

/** A guard that this writer holds. */
export interface Guard {
  readonly kind: 'held'
  /** The name for this writer's lease. */
  readonly name: LockName
  /** True only if this guard could not have been taken while that lease's writer was alive. */
  provesDead(lease: LockName): boolean
  /** False if another program has removed the guard's file. */
  isIntact(): boolean
  release(): Promise<void>
}

/** The result of trying to take a guard. */
export type GuardOutcome =
  | Guard
  /**
   * A live process has the guard. `stem` is that of its lock files, which only a socket guard can
   * tell.
   */
  | { readonly kind: 'busy'; readonly stem?: string }
  /** Another process was taking the guard at the same moment, and both may have withdrawn. */
  | { readonly kind: 'collision' }

const HAS_O_EXLOCK = new Set(['darwin', 'freebsd', 'netbsd', 'openbsd'])

/** Takes the first kind of guard that works on this system and in this directory. */
export async function takeGuard(directory: string): Promise<GuardOutcome> {
  if (process.platform === 'win32') return (await takePipes(directory)) ?? noGuard()
  return (
    (HAS_O_EXLOCK.has(process.platform) ? await takeFileLock(directory) : undefined) ??
    (await takeSocketGuard(directory)) ??
    (await takeAbstractSocket(directory)) ??
    noGuard()
  )
}

/** A guard in a scope of its own. It excludes nobody and proves nothing, so the lease decides. */
function noGuard(): Guard {
  return scopedGuard(newLockName([undefined]), ignore)
}

/**
 * Wraps a guard that has no file to lose. Only one process of a scope can have it, so all other
 * leases of that scope are dead.
 */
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
 * Takes named pipes that are named after the directory's volume and inode.
 *
 * `stat` of a path gives the volume's serial number in 32 bits, in 64 or as 0, depending on the
 * version of Node. The low 32 bits from an open handle are the same in all versions. Earlier
 * versions of pactdb name their pipe by `stat` of the path, so that pipe is taken too.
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

/**
 * The name of a pipe or an abstract socket. Versions of Node differ on whether they pad an abstract
 * name, so this one has the full length.
 */
function address(prefix: string, dev: bigint, ino: bigint): string {
  return `${prefix}pactdb-${dev}-${ino}-`.padEnd(108, 'x')
}

/**
 * Listens on addresses that only one process can have. A second `listen` on each must fail, or they
 * exclude nobody.
 */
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

// The socket guard. Each contender publishes a listening socket in the directory, and then connects
// to the others. Of any two, the later to publish sees the earlier, so both cannot win. The kernel
// queues connections to a stopped or busy process, and refuses those to a dead one.
//
// The kernel also refuses a live socket that was bound on another host, or through another mount of
// a FUSE, overlay or network file system, because it finds a socket by its inode in memory. So a
// refusal proves death only within one scope: the writers that share that inode.

/** The kernel silently cuts a longer socket path. Linux allows 107 bytes, and the BSDs 103. */
export const MAX_SOCKET_PATH = 103

/**
 * Resolves with `undefined` if sockets do not work in this directory. A path that is too long for a
 * socket is reached through `/proc/self/fd`.
 */
async function takeSocketGuard(directory: string): Promise<GuardOutcome | undefined> {
  const name = newLockName(await scopeFacts(directory))
  const isLong = Buffer.byteLength(join(directory, `${name.stem}.sock`)) > MAX_SOCKET_PATH
  const handle = isLong ? await openHeld(directory, 'r') : undefined
  const shortPath = handle === undefined ? directory : `/proc/self/fd/${handle.fd}`
  const socket = new DirectorySocket(directory, shortPath, name)
  const release = async (): Promise<void> => {
    await socket.withdraw()
    if (handle !== undefined) await closeHeld(handle)
  }

  let outcome: GuardOutcome | undefined
  try {
    outcome = await contend(socket, release)
    return outcome
  } finally {
    if (outcome?.kind !== 'held') await release()
  }
}

async function contend(
  socket: DirectorySocket,
  release: () => Promise<void>,
): Promise<GuardOutcome | undefined> {
  // Probing before publishing keeps a latecomer from making an earlier contender withdraw.
  const stem = (await socket.probeOthers()).live.at(0)
  if (stem !== undefined) return { kind: 'busy', stem }

  const published = await socket.publish()
  if (published === 'unsupported') return undefined
  if (published === 'removed') return { kind: 'collision' }
  const { live, refused } = await socket.probeOthers()
  if (live.length > 0) return { kind: 'collision' }

  const { name } = socket
  return {
    kind: 'held',
    name,
    // A socket that is missing, or that this user may not connect to, proves nothing.
    provesDead: (lease) => lease.scope === name.scope && refused.includes(lease.stem),
    isIntact: () => socket.isPublished(),
    release,
  }
}

/** The `statfs` types of ext2 to ext4, XFS and F2FS, which one kernel at a time can mount. */
const SINGLE_HOST_TYPES = new Set([0xef53, 0x58465342, 0xf2f52010])

/** What two writers must have in common to be sure of reaching each other's sockets. */
async function scopeFacts(directory: string): Promise<(string | undefined)[]> {
  const { dev } = await stat(directory, { bigint: true })
  const type = await statfs(directory).then((stats) => stats.type >>> 0, ignore)
  // 9p may pass on the type of its server's file system, but it has no block device.
  const hasBlockDevice = ((dev >> 8n) & 0xfffn) !== 0n
  // Every live writer on such a disk shares this kernel's inodes. The scope can then leave out the
  // boot id, so a restart is instant after a reboot too.
  if (hasBlockDevice && SINGLE_HOST_TYPES.has(type ?? 0)) return ['socket', 'local disk']
  // A bind mount keeps the device number. Any other second mount gets a new one.
  return ['socket', await bootId(), String(dev)]
}

/** One contender's socket. */
class DirectorySocket {
  readonly name: LockName
  readonly #directory: string
  /** A path to the directory that is short enough for a socket's address. */
  readonly #shortPath: string
  #server: Server | undefined

  constructor(directory: string, shortPath: string, name: LockName) {
    this.name = name
    this.#directory = directory
    this.#shortPath = shortPath
  }

  /**
   * Makes the socket, and checks that it answers. `'removed'` means that a winner has cleared it
   * away with the sockets of dead writers.
   */
  async publish(): Promise<'published' | 'removed' | 'unsupported'> {
    try {
      // The socket gets its real name only once it listens, or it could be taken for a dead one.
      this.#server = await listen(this.#path('bind', this.#shortPath))
      // Other users need write permission to connect. Where chmod fails, they go by the lease.
      await chmod(this.#path('bind'), 0o666).catch(ignore)
      await rename(this.#path('bind'), this.#path('sock'))
    } catch (error) {
      return this.#server !== undefined && codeOf(error) === 'ENOENT' ? 'removed' : 'unsupported'
    }
    if ((await probe(this.#path('sock', this.#shortPath))) === 'live') return 'published'
    return this.isPublished() ? 'unsupported' : 'removed'
  }

  isPublished(): boolean {
    return existsSync(this.#path('sock'))
  }

  /** Resolves with the stems of the other sockets, by how they answered. */
  async probeOthers(): Promise<Record<Answer, string[]>> {
    const stems: Record<Answer, string[]> = { live: [], refused: [], unreachable: [] }
    for (const { fileName, stem, ending } of lockFilesAmong(await readdir(this.#directory))) {
      if (ending !== 'sock' || stem === this.name.stem) continue
      stems[await probe(join(this.#shortPath, fileName))].push(stem)
    }
    return stems
  }

  async withdraw(): Promise<void> {
    await unlink(this.#path('sock')).catch(ignore)
    // Some file systems make the file and then fail the bind.
    await unlink(this.#path('bind')).catch(ignore)
    this.#server?.close()
  }

  #path(ending: 'bind' | 'sock', directory = this.#directory): string {
    return join(directory, `${this.name.stem}.${ending}`)
  }
}

type Answer = 'live' | 'refused' | 'unreachable'

/** `EAGAIN` comes from a listener whose queue is full, and `ECONNRESET` from one that is closing. */
export const SIGNS_OF_LIFE = new Set(['EAGAIN', 'ECONNRESET'])
/** These errors show that this process is short of resources, and say nothing about the socket. */
const SHORTAGES = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS'])

/** Asks the kernel whether anybody listens on a guard's socket. */
export async function probe(path: string): Promise<Answer> {
  try {
    await new Promise<void>((resolve, reject) => {
      const socket = connect(path, () => {
        socket.destroy()
        resolve()
      })
      socket.on('error', reject)
    })
    return 'live'
  } catch (error) {
    const code = codeOf(error)
    if (SHORTAGES.has(code)) throw error
    if (SIGNS_OF_LIFE.has(code)) return 'live'
    return code === 'ECONNREFUSED' ? 'refused' : 'unreachable'
  }
}

/** Starts a server that does not keep the process alive. By default it hangs up on every caller. */
export function listen(
  path: string,
  accept = (socket: Socket): void => void socket.destroy(),
): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer(accept).unref()
    server.on('error', reject)
    // Without `exclusive`, a cluster worker's socket would belong to its primary.
    server.listen({ path, exclusive: true }, () => resolve(server))
    // Node calls back through `process.nextTick`, which some fake timers hold back.
    if (server.listening) resolve(server)
  })
}
