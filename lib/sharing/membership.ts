// One writer's presence in the directory of a shared store: its socket, its copy of the agreed
// options, and its mark as the owner. disk/lock/members.ts names those files.
//
// Invariants:
//
// - A member's socket listens from before its other files are made until after they are removed.
// - A member has the owner's mark only while it holds the writer's lock.
// - Only the holder of the lock removes the files of dead members.
// - A connection is accepted only if it was made under the permissions that the store has at present.
import type { Cancel } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import {
  closeQuietly,
  dataNames,
  dataPath,
  listIfPresent,
  liveMembers,
  memberPath,
  membersAmong,
  probeMember,
  readFully,
  removeMember,
  withFile,
  writeFully,
  type Connection,
  type DirectoryLock,
  type ListedMember,
  type RecoveryContext,
  type SocketListener,
  type Sockets,
} from '../engine/index.js'
import { codeOf, ioError, messageOf, PactError, quote } from '../errors.js'
import { formatAgreed, parseAgreed, type AgreedOptions } from './agreed-options.js'

/** A member looks this often, in milliseconds, for a change of the store's permissions. */
export const PERMISSIONS_INTERVAL = 500
const MAX_OPTIONS_BYTES = 64 * 1024
/** These failures of `listen` have an ordinary cause. Any other is taken for a lack of sockets. */
const ORDINARY = new Set(['EACCES', 'EROFS', 'ENOSPC', 'EDQUOT', 'EMFILE', 'ENFILE', 'ENOENT'])

/** This thread's membership of a shared store. */
export class Membership {
  readonly id: string
  /** Takes each connection to the socket. While it is not set, callers are hung up on. */
  accept: ((connection: Connection) => void) | undefined
  readonly #context: RecoveryContext
  readonly #sockets: Sockets
  readonly #mirror: string | undefined
  #listener: SocketListener | undefined
  /** False if the socket was made before the store had a data file to take its permissions from. */
  #hasModel = false
  #stopFollowing: Cancel = ignore
  /** Above 0 while the kernel may hold connections that were made under other permissions. */
  #turnsOfDoubt = 0

  private constructor(context: RecoveryContext, sockets: Sockets, mirror: string | undefined) {
    this.id = context.clock.randomBytes(12).toString('hex')
    this.#context = context
    this.#sockets = sockets
    this.#mirror = mirror
  }

  /** Makes the socket, in a directory that exists, and checks that it can be reached. */
  static async join(context: RecoveryContext, mirror: string | undefined): Promise<Membership> {
    const { directory, sockets } = context
    if (sockets === undefined) throw noSockets(directory, 'there are none')
    const membership = new Membership(context, sockets, mirror)
    try {
      await membership.#listen()
      if ((await probeMember(context, membership.id)) === 'live') return membership
      throw new Error('a socket there refuses connections')
    } catch (error) {
      await membership.leave()
      if (ORDINARY.has(codeOf(error)))
        throw ioError(`${quote(directory)} could not be opened`, error)
      throw noSockets(directory, error)
    }
  }

  /** False once this member has left, or its directory has been moved or removed. */
  get isInPlace(): boolean {
    return this.#listener?.isInPlace() === true
  }

  /** True if another process has made the store since, with permissions that the socket may lack. */
  async predatesStore(): Promise<boolean> {
    return !this.#hasModel && (await this.#findModel()) !== undefined
  }

  /** The other members that live. */
  others(): Promise<ListedMember[]> {
    return liveMembers(this.#context, 'keep dead', this.id)
  }

  /** Removes the files of dead members. The caller holds the lock. Never rejects. */
  async removeDead(): Promise<void> {
    await liveMembers(this.#context, 'remove dead', this.id).catch(ignore)
  }

  /** Reads a member's options. There are none if it has left, or is still writing them. */
  async optionsOf({ id }: ListedMember): Promise<AgreedOptions | undefined> {
    const { disk, directory } = this.#context
    const bytes = Buffer.allocUnsafe(MAX_OPTIONS_BYTES)
    try {
      const path = memberPath(directory, id, 'options')
      const length = await withFile(disk, path, (file) => readFully(file, bytes, 0))
      return parseAgreed(directory, bytes.toString('utf8', 0, length))
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  /** Lets newcomers read the agreed options from this member. */
  publishOptions(agreed: AgreedOptions): Promise<void> {
    // A first owner's socket may be older than the store.
    this.#followModel()
    return this.#write('options', formatAgreed(agreed))
  }

  /** True if a member has the owner's mark, and a socket that this user may not connect to. */
  async isOwnerClosed(): Promise<boolean> {
    const { disk, directory } = this.#context
    for (const { id, isOwner } of membersAmong(await listIfPresent(disk, directory)))
      if (isOwner && (await probeMember(this.#context, id)) === 'unknown') return true
    return false
  }

  /**
   * Connects to the member that has the owner's mark, if one lives and takes the call. A dead owner's
   * socket may be closed to this user, so a failure counts only if no other mark leads anywhere.
   */
  async connectToOwner(): Promise<Connection | undefined> {
    const { disk, directory } = this.#context
    const failures: unknown[] = []
    for (const { id, isOwner } of membersAmong(await listIfPresent(disk, directory))) {
      if (!isOwner || id === this.id) continue
      try {
        const answer = await this.#sockets.connect(memberPath(directory, id, 'member'))
        if (typeof answer === 'object') return answer
      } catch (error) {
        failures.push(error)
      }
    }
    if (failures.length > 0) throw failures[0]
    return undefined
  }

  /** Takes the writer's lock, or resolves with the error that names its holder. */
  async tryToLock(): Promise<DirectoryLock | PactError> {
    const { disk, directory } = this.#context
    try {
      return await disk.lock(directory)
    } catch (error) {
      if (error instanceof PactError && error.code === 'PACT_LOCKED') return error
      throw error
    }
  }

  markAsOwner(): Promise<void> {
    return this.#write('owner', '')
  }

  /** Never rejects. If the mark stays, those who follow it are hung up on, and go for the lock. */
  async unmarkAsOwner(): Promise<void> {
    const { disk, directory } = this.#context
    this.accept = undefined
    await disk.remove(memberPath(directory, this.id, 'owner')).catch(ignore)
  }

  /** Removes this member's files, after which the others take it for dead. Never rejects. */
  async leave(): Promise<void> {
    const listener = this.#listener
    this.#listener = this.accept = undefined
    this.#stopFollowing()
    await removeMember(this.#context, this.id)
    await listener?.close()
  }

  async #listen(): Promise<void> {
    const path = memberPath(this.#context.directory, this.id, 'member')
    for (;;) {
      const model = await this.#findModel()
      this.#hasModel = model !== undefined
      try {
        this.#listener = await this.#sockets.listen(path, model, this.#onConnection)
        if (this.#listener.followModel === undefined) return
        this.#stopFollowing = this.#context.clock.every(PERMISSIONS_INTERVAL, this.#followModel)
        return
      } catch (error) {
        // A checkpoint may have replaced the model.
        if (codeOf(error) !== 'ENOENT' || model === (await this.#findModel())) throw error
      }
    }
  }

  /** A caller who is hung up on calls again, and the kernel then judges by the present permissions. */
  readonly #onConnection = (connection: Connection): void => {
    if (this.accept !== undefined) this.#followModel()
    if (this.accept !== undefined && this.#turnsOfDoubt === 0) return this.accept(connection)
    if (this.#turnsOfDoubt > 0) this.#doubtConnections()
    connection.close()
  }

  /** Passes a `chmod` or a `chown` of the store on to the socket and the options. */
  readonly #followModel = (): void => {
    if (this.#listener?.followModel === undefined) return
    const { disk, directory } = this.#context
    try {
      const model = modelAmong(directory, disk.listNow(directory))
      const options = memberPath(directory, this.id, 'options')
      if (model === undefined || !this.#listener.followModel(model, options)) return
    } catch {
      // A checkpoint may have replaced the model. Nobody is let in until a later look succeeds.
    }
    this.#doubtConnections()
  }

  /** The kernel holds no connection once a whole turn of the event loop has brought none. */
  #doubtConnections(): void {
    const { clock } = this.#context
    const countDown = (): void => {
      if (--this.#turnsOfDoubt > 0) clock.nextTurn(countDown)
    }
    if (this.#turnsOfDoubt === 0) clock.nextTurn(countDown)
    this.#turnsOfDoubt = 2
  }

  async #findModel(): Promise<string | undefined> {
    for (const directory of [this.#context.directory, this.#mirror ?? []].flat()) {
      const model = modelAmong(directory, await listIfPresent(this.#context.disk, directory))
      if (model !== undefined) return model
    }
    return undefined
  }

  async #write(name: 'options' | 'owner', text: string): Promise<void> {
    const { disk, directory } = this.#context
    const path = memberPath(directory, this.id, name)
    const file = await disk.open(path, 'create', await this.#findModel())
    await writeFully(file, Buffer.from(text), 0).finally(() => closeQuietly(file))
  }
}

/** Finds the *model*: the newest data file, whose permissions say who may use the store. */
function modelAmong(directory: string, names: string[]): string | undefined {
  const newest = dataNames(names).at(-1)
  return newest && dataPath(directory, newest.method, newest.generation)
}

function noSockets(directory: string, cause: unknown): PactError {
  const message =
    `${quote(directory)} cannot be shared, because sockets do not work there (${messageOf(cause)}). ` +
    'Move the store to a local file system with a short path, or open it without shared: true.'
  return new PactError('PACT_IO', message, { cause })
}
