import {
  chmodSync,
  constants,
  existsSync,
  lchownSync,
  lstatSync,
  statSync,
  type Stats,
} from 'node:fs'
import { access, mkdir, open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises'
import { connect, type Server, type Socket } from 'node:net'
import { basename, dirname, extname, join } from 'node:path'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import { listen, MAX_SOCKET_PATH, SIGNS_OF_LIFE } from './lock/guard.js'
import type { Connection, Sockets } from './sockets.js'

// Unix sockets, or on Windows named pipes. A pipe has no place in a directory, so an empty file
// stands at its path. Windows lets only the pipe's creator and administrators write to it.

const IS_WINDOWS = process.platform === 'win32'
/** A private directory lasts for milliseconds, so one that is this old was left by a crash. */
const ABANDONED_AFTER_MS = 3_600_000
/** A copy of a directory may have a plain file in a socket's place, for which the BSDs say `ENOTSOCK`. */
const SIGNS_OF_DEATH = new Set(['ECONNREFUSED', 'ENOENT', 'ENOTSOCK'])

/** The real sockets, through Node. */
export const nodeSockets: Sockets = {
  async listen(path, like, accept) {
    if (like !== undefined) await access(like, constants.R_OK | constants.W_OK)
    const onSocket = (socket: Socket): void => accept(connectionOf(socket))
    const server = await (IS_WINDOWS ? listenOnPipe : listenInDirectory)(path, onSocket, like)
    return {
      isInPlace: () => existsSync(path),
      followModel(like, file) {
        if (IS_WINDOWS) return false
        const model = statSync(like)
        // Whoever can connect must find the file readable, so that comes first.
        if (existsSync(file)) restrict(file, model)
        return restrict(path, model)
      },
      async close() {
        await rm(path, { force: true }).catch(ignore)
        server.close()
      },
    }
  },

  async connect(path) {
    try {
      return await withAddress(dirname(path), basename(path), connectTo)
    } catch (error) {
      const code = codeOf(error)
      if (SIGNS_OF_DEATH.has(code)) return 'dead'
      if (SIGNS_OF_LIFE.has(code)) return 'busy'
      throw error
    }
  },
}

async function listenOnPipe(path: string, accept: (socket: Socket) => void): Promise<Server> {
  const server = await withAddress(dirname(path), basename(path), (pipe) => listen(pipe, accept))
  await writeFile(path, '').catch((error: unknown) => {
    server.close()
    throw error
  })
  return server
}

/**
 * A socket is made with the permissions that the umask leaves. So it is made in a private directory,
 * and moved into view once it has those of the model.
 */
async function listenInDirectory(
  path: string,
  accept: (socket: Socket) => void,
  like: string | undefined,
): Promise<Server> {
  const [directory, hidden] = [dirname(path), `${path}.tmp`]
  const name = join(basename(hidden), 's')
  let server: Server | undefined
  await mkdir(hidden, 0o700)
  try {
    await removeAbandoned(hidden, `${extname(path)}.tmp`).catch(ignore)
    server = await withAddress(directory, name, (address) => listen(address, accept))
    if (like === undefined) giveToOwnerOf(directory, join(directory, name))
    else restrict(join(directory, name), statSync(like))
    await rename(join(directory, name), path)
    return server
  } catch (error) {
    server?.close()
    throw error
  } finally {
    await rm(hidden, { recursive: true, force: true }).catch(ignore)
  }
}

/** Removes the old private directories beside a new one, whose time is by the file system's clock. */
async function removeAbandoned(hidden: string, ending: string): Promise<void> {
  for (const name of await readdir(dirname(hidden))) {
    if (!name.endsWith(ending) || name === basename(hidden)) continue
    const other = join(dirname(hidden), name)
    const age = (await stat(hidden)).mtimeMs - (await stat(other)).mtimeMs
    if (age > ABANDONED_AFTER_MS) await rm(other, { recursive: true, force: true })
  }
}

/** The files that root makes go to the owner of their directory. */
function giveToOwnerOf(directory: string, path: string): void {
  const { uid, gid } = statSync(directory)
  if (process.geteuid?.() === 0 && uid !== 0) tryToChown(path, uid, gid)
}

/**
 * Gives a member's file the model's owner and group, as far as that is allowed. Those who may read and
 * write the model then may do so with the file, which is what connecting takes, and nobody else may.
 * Returns true if that has changed anything.
 */
function restrict(path: string, model: Stats): boolean {
  const before = accessOf(path)
  // A change of mode would reach whatever a link points to.
  if (before.isLink) return false
  const isChowned =
    (before.uid !== model.uid && tryToChown(path, model.uid, model.gid)) ||
    (before.gid !== model.gid && tryToChown(path, -1, model.gid))
  const hasGroup = isChowned || before.gid === model.gid
  const isOpenTo = (bits: number): boolean => (model.mode & bits) === bits
  // In another group than the model's, the file cannot tell the model's group from the others.
  const group = isOpenTo(hasGroup ? 0o060 : 0o066) ? 0o060 : 0
  const others = isOpenTo(hasGroup ? 0o006 : 0o066) ? 0o006 : 0
  const mode = 0o600 | group | others
  // A file that gives the right users both rights is left alone, since it may not be ours to change.
  const isRight = (before.mode & mode) === mode && (before.mode & 0o022) === (mode & 0o022)
  if (!isRight) chmodSync(path, mode)
  // Some file systems take these calls and change nothing.
  const after = isChowned || !isRight ? accessOf(path) : before
  return after.uid !== before.uid || after.gid !== before.gid || after.mode !== before.mode
}

/**
 * Node keeps the last synchronous `stat` without `bigint` in a global array. While that describes a
 * socket, `realpathSync` stops following links, and modules in a linked `node_modules` load wrongly.
 */
function accessOf(path: string): { uid: number; gid: number; mode: number; isLink: boolean } {
  const stats = lstatSync(path, { bigint: true })
  const [uid, gid, mode] = [stats.uid, stats.gid, stats.mode].map(Number)
  return { uid, gid, mode, isLink: stats.isSymbolicLink() }
}

function tryToChown(path: string, uid: number, gid: number): boolean {
  try {
    lchownSync(path, uid, gid)
    return true
  } catch {
    return false
  }
}

/** Calls `use` with an address for a socket. A path that is too long goes through `/proc/self/fd`. */
async function withAddress<T>(
  directory: string,
  name: string,
  use: (address: string) => Promise<T>,
): Promise<T> {
  if (IS_WINDOWS) return use(`\\\\.\\pipe\\${name}`)
  const path = join(directory, name)
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return use(path)
  const handle = await open(directory, 'r')
  try {
    const shortPath = `/proc/self/fd/${handle.fd}`
    if (existsSync(shortPath)) return await use(join(shortPath, name))
    const message = `the path of a socket has at most ${MAX_SOCKET_PATH} bytes on this system`
    throw Object.assign(new Error(message), { code: 'ENAMETOOLONG' })
  } finally {
    await handle.close()
  }
}

function connectTo(address: string): Promise<Connection> {
  return new Promise((resolve, reject) => {
    const socket = connect(address, () => resolve(connectionOf(socket)))
    socket.on('error', reject)
  })
}

function connectionOf(socket: Socket): Connection {
  // Every error is followed by 'close'.
  socket.unref().on('error', ignore)
  let onClose: (() => void) | undefined
  let isClosed = false
  socket.on('close', () => {
    isClosed = true
    onClose?.()
  })
  return {
    start(receiver) {
      onClose = () => receiver.onClose()
      if (isClosed) void Promise.resolve().then(onClose)
      socket.on('data', (chunk: Buffer) => receiver.onData(chunk))
      socket.on('drain', () => receiver.onDrain())
      socket.on('end', () => socket.destroy())
    },
    write(chunks) {
      socket.cork()
      for (const chunk of chunks) socket.write(chunk)
      socket.uncork()
      return !socket.writableNeedDrain
    },
    setPaused(isPaused) {
      if (isPaused) socket.pause()
      else socket.resume()
    },
    close: () => void socket.destroy(),
  }
}
