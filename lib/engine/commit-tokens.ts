import { ignore } from '../base/promises.js'
import { afterPrefix } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { ValueCodec } from '../codec/value-codec.js'
import { keyOf, makeDeletion } from '../codec/version.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import type { MetadataRecord } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import { DEAD_CLIENTS, TOKEN_KEY_PREFIX, TOKEN_RECORD_PREFIX } from '../recovery/saved-tokens.js'

// Commit tokens make a forwarded commit, prepare or decision take effect exactly once. Each is saved
// atomically with a token, so a client whose link was lost can ask any later owner which of its
// requests took effect.
//
// A client has numbered slots, and a token is a serial number in one of them. The client uses a
// slot again only once it has its answer, so a new token both confirms and replaces an old one.
// A commit's token is an object of the second key space. A prepare or a decision has no write set
// of its own, so its token is a metadata record.
//
// - Tokens take no locks, since only the owner writes them and no transaction reads them.
// - Tokens are deleted only along with a commit, so that they never move the store's position.
// - A dead client's name is saved before its tokens go. If it comes back after all, it is told that
//   they cannot be trusted.

const MAX_DEAD_CLIENTS = 64
const DELETIONS_PER_COMMIT = 256

/** Marks one request of one client. */
export interface Token {
  readonly slot: number
  readonly serial: number
}

/** A token as the store holds it. `name` is its key, or the id of its record. */
interface SavedToken extends Token {
  readonly client: string
  readonly name: string
  readonly isRecord: boolean
}

/** The tokens of one store. A client's id must have no space in it. */
export class CommitTokens {
  readonly #durable: DurableState
  readonly #queue: CommitQueue
  readonly #codec: ValueCodec
  /** The keys that later commits will delete. */
  readonly #garbage = new Set<Key>()
  #deadClients: string[]

  constructor(durable: DurableState, queue: CommitQueue, codec: ValueCodec) {
    this.#durable = durable
    this.#queue = queue
    this.#codec = codec
    this.#deadClients = durable.metadata.get(DEAD_CLIENTS)?.split(' ') ?? []
  }

  /** Adds a token to a commit, and deletes some old ones with it. Submit the commit in this tick. */
  addTo(intentions: IntentionsList, client: string, { slot, serial }: Token): void {
    const key = `${TOKEN_KEY_PREFIX}${client} ${slot}`
    intentions.write(key, this.#codec.encode(key, serial))
    if (this.#garbage.size === 0) return
    this.#garbage.delete(key)
    let room = DELETIONS_PER_COMMIT
    for (const old of this.#garbage) {
      if (room-- === 0) break
      intentions.write(old, makeDeletion(old))
      this.#garbage.delete(old)
    }
  }

  /** The token of a prepare or a decision. */
  recordOf(client: string, { slot, serial }: Token): MetadataRecord {
    return { kind: 'metadata', id: `${TOKEN_RECORD_PREFIX}${client} ${slot}`, text: String(serial) }
  }

  /** The serial numbers of a client's saved tokens. */
  serialsOf(client: string): number[] {
    return Array.from(this.#saved(`${client} `), ({ serial }) => serial)
  }

  /** The clients that have saved tokens. */
  clients(): Set<string> {
    return new Set(Array.from(this.#saved(''), ({ client }) => client))
  }

  /** True if the client was found dead, so that a token which is missing may once have been saved. */
  mayHaveForgotten(client: string): boolean {
    return this.#deadClients.includes(client)
  }

  /** Drops a client's tokens from one slot on. The client must have no request under way in those. */
  forget(client: string, firstSlot: number): void {
    for (const { slot, name, isRecord } of [...this.#saved(`${client} `)]) {
      if (slot < firstSlot) continue
      if (!isRecord) this.#garbage.add(name)
      else this.#queue.submit({ kind: 'metadata', id: name, text: undefined }).catch(ignore)
    }
  }

  /** Saves that a client is dead. Its tokens may be forgotten once this resolves. */
  noteDead(client: string): Promise<void> {
    const others = this.#deadClients.filter((other) => other !== client)
    this.#deadClients = [...others, client].slice(-MAX_DEAD_CLIENTS)
    const text = this.#deadClients.join(' ')
    return this.#queue.submit({ kind: 'metadata', id: DEAD_CLIENTS, text })
  }

  *#saved(prefix: string): Generator<SavedToken, void> {
    const parse = (name: string, start: number, serial: unknown, isRecord: boolean) => {
      const [client, slot] = name.slice(start).split(' ')
      return { client, slot: Number(slot), serial: Number(serial), name, isRecord }
    }
    const from = TOKEN_KEY_PREFIX + prefix
    const cursor = this.#durable.objects.cursor({ from, to: afterPrefix(from) }, false)
    for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
      const key = keyOf(version.bytes, version.at)
      yield parse(key, TOKEN_KEY_PREFIX.length, this.#codec.decode(version), false)
    }
    for (const [id, text] of this.#durable.metadata) {
      if (id.startsWith(TOKEN_RECORD_PREFIX + prefix))
        yield parse(id, TOKEN_RECORD_PREFIX.length, text, true)
    }
  }
}
