import type { Metadata, NodeEngine } from '../engine/index.js'
import { PactError, quote } from '../errors.js'

// A node's identity. Each `federate` starts an incarnation, `<store>-<life>-<tag>`, that no other
// run of any node has. Every transaction id and session id begins with the incarnation that made
// it, and so never repeats.
//
// Presuming abort is sound only in a store that has all of its past. The saved record of past
// incarnations lets a node tell its own ids from those of a store that it was copied from, or of a
// copy that has run beside it.

const NODE_RECORD_ID = 'node'
/** An incarnation older than this many is recognized by its store id alone. */
const TAGS_KEPT = 64

/** The JSON in the metadata record `node`. */
interface NodeRecord {
  readonly name: string
  /**
   * The start of the store's id. A backup or a salvaged store has another, and counts lives anew.
   */
  readonly store: string
  /** The number of incarnations that the store has had. */
  readonly lives: number
  /**
   * A random tag for each recent incarnation, newest first. A copy's own incarnations have others.
   */
  readonly tags: readonly string[]
}

/** Returns the name under which a store is a node, if it has ever been one. */
export function nodeNameIn(metadata: Metadata): string | undefined {
  return recordIn(metadata)?.name
}

function recordIn(metadata: Metadata): NodeRecord | undefined {
  const text = metadata.get(NODE_RECORD_ID)
  return text === undefined ? undefined : (JSON.parse(text) as NodeRecord)
}

/** This incarnation of a node, and its knowledge of earlier ones. */
export class NodeIdentity {
  readonly incarnation: string
  readonly #engine: NodeEngine
  readonly #record: NodeRecord
  #serial = 0

  /** Starts a new incarnation in memory. Throws if the store is a node of another name. */
  constructor(engine: NodeEngine, name: string) {
    const { metadata, clock } = engine
    const last = recordIn(metadata)
    if (last !== undefined && last.name !== name) {
      const message =
        `The store is the node ${quote(last.name)}, and cannot become ${quote(name)}: ` +
        'other nodes may need its decisions. Check the name and the directory.'
      throw new PactError('PACT_FORMAT', message)
    }
    const store = engine.storeId.toString('hex', 0, 6)
    const { lives, tags } = last?.store === store ? last : { lives: 0, tags: [] }
    const tag = clock.randomBytes(5).toString('hex')
    this.#engine = engine
    this.#record = { name, store, lives: lives + 1, tags: [tag, ...tags].slice(0, TAGS_KEPT) }
    this.incarnation = `${store}-${lives + 1}-${tag}`
  }

  /** Saves the incarnation. This must have resolved before any of its ids leaves the node. */
  save(): Promise<void> {
    const text = JSON.stringify(this.#record)
    return this.#engine.saveMetadata(NODE_RECORD_ID, text)
  }

  /** Returns an id that has never been used, for a transaction or a session. */
  newId(): string {
    return `${this.incarnation}.${++this.#serial}`
  }

  /**
   * True if this store holds all that an incarnation has saved. Takes one, or an id that it made.
   */
  owns(incarnationOrId: string): boolean {
    if (incarnationOrId === this.incarnation) return true
    const [store, life, tag] = incarnationOrId.split(/[-.]/)
    const { lives, tags } = this.#record
    const age = lives - Number(life)
    return store === this.#record.store && (age >= TAGS_KEPT || tags[age] === tag)
  }
}

/** Returns the incarnation that made an id. */
export function incarnationOf(id: string): string {
  return id.slice(0, id.indexOf('.'))
}
