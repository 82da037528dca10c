import { existsSync } from 'node:fs'
import { chmod, readdir, rename, stat, statfs, unlink } from 'node:fs/promises'
import { connect, createServer, type Server } from 'node:net'
import { join } from 'node:path'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { closeHeld, openHeld } from '../held-handles.js'
import type { GuardOutcome } from './guard.js'
import { bootId } from './host.js'
import { lockFilesAmong, newLockName, type LockName } from './lock-names.js'

// Each contender shows a listening socket in the directory, and then connects to the others. Of any
// two, the later to show sees the earlier, so both cannot win. The kernel queues connections to a
// stopped or busy process, and refuses those to a dead one.
//
// The kernel also refuses a live socket that was bound on another host, or through another mount of
// a FUSE, overlay or network file system, because it finds a socket by its inode in memory. So a
// refusal proves death only within one scope: the writers that share that inode.

/** The kernel silently cuts a longer socket path. Linux allows 107 bytes, and the BSDs 103. */
const LONGEST_PATH = 103

/** Resolves with `undefined` if sockets do not work in this directory. */
export async function takeSocketGuard(directory: string): Promise<GuardOutcome | undefined> {
  const name = newLockName(await scopeFacts(directory))
  const isLong = Buffer.byteLength(join(directory, `${name.stem}.sock`)) > LONGEST_PATH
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
  // Looking before showing keeps latecomers from making an earlier contender withdraw.
  const stem = (await socket.probeOthers()).live.at(0)
  if (stem !== undefined) return { kind: 'busy', stem }

  const shown = await socket.show()
  if (shown === 'unsupported') return undefined
  if (shown === 'removed') return { kind: 'collision' }
  const { live, refused } = await socket.probeOthers()
  if (live.length > 0) return { kind: 'collision' }

  const { name } = socket
  return {
    kind: 'held',
    name,
    // A socket that is missing, or that we may not connect to, proves nothing.
    provesDead: (lease) => lease.scope === name.scope && refused.includes(lease.stem),
    isIntact: () => socket.isShown(),
    release,
  }
}

/** The `statfs` types of ext2 to ext4, XFS and F2FS, which one kernel at a time can mount. */
const SINGLE_HOST_TYPES = new Set([0xef53, 0x58465342, 0xf2f52010])

async function scopeFacts(directory: string): Promise<(string | undefined)[]> {
  const { dev } = await stat(directory, { bigint: true })
  const type = await statfs(directory).then((stats) => stats.type >>> 0, ignore)
  // 9p may pass on the type of its server's file system, but it has no block device.
  const hasBlockDevice = ((dev >> 8n) & 0xfffn) !== 0n
  // Every live writer on such a disk shares our inodes, so a restart is instant after a reboot too.
  if (hasBlockDevice && SINGLE_HOST_TYPES.has(type ?? 0)) return ['socket', 'local disk']
  // A bind mount keeps the device number. Any other second mount gets a new one.
  return ['socket', await bootId(), String(dev)]
}

/** One contender's socket. */
class DirectorySocket {
  readonly name: LockName
  readonly #directory: string
  /** Leads to the directory, and is short enough for a socket's address. */
  readonly #shortPath: string
  #server: Server | undefined

  constructor(directory: string, shortPath: string, name: LockName) {
    this.name = name
    this.#directory = directory
    this.#shortPath = shortPath
  }

  /** `'removed'` means that a winner has cleared the socket away with those of dead writers. */
  async show(): Promise<'shown' | 'removed' | 'unsupported'> {
    try {
      // The socket gets its real name only once it listens, or it could be taken for a dead one.
      this.#server = await listen(this.#path('bind', this.#shortPath))
      // Other users need write permission to connect. Where chmod fails, they go by the lease.
      await chmod(this.#path('bind'), 0o666).catch(ignore)
      await rename(this.#path('bind'), this.#path('sock'))
    } catch (error) {
      return this.#server !== undefined && codeOf(error) === 'ENOENT' ? 'removed' : 'unsupported'
    }
    if ((await probe(this.#path('sock', this.#shortPath))) === 'live') return 'shown'
    return this.isShown() ? 'unsupported' : 'removed'
  }

  isShown(): boolean {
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
const SIGNS_OF_LIFE = new Set(['EAGAIN', 'ECONNRESET'])
/** These tell of this process, and nothing of the socket. */
const SHORTAGES = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS'])

async function probe(path: string): Promise<Answer> {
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

/** The server hangs up on every caller, and does not keep the process alive. */
export function listen(path: string): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy()).unref()
    server.on('error', reject)
    // Without `exclusive`, a cluster worker's socket would belong to its primary.
    server.listen({ path, exclusive: true }, () => resolve(server))
    // Node calls back through `process.nextTick`, which some fake timers hold back.
    if (server.listening) resolve(server)
  })
}
