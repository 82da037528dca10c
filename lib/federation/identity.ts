import type { Metadata, NodeEngine } from '../engine/index.js'
import { PactError, quote } from '../errors.js'

const NODE_MEMO = 'node'
const TAGS_KEPT = 64

interface NodeEntry {
  readonly name: string
  /** A backup or a salvaged store has another, and so starts a line of its own. */
  readonly store: string
  /** How often the store has been a node. */
  readonly lives: number
  /** A random tag for each of the last lives, newest first. A copy's lives have other tags. */
  readonly tags: readonly string[]
}

export function nodeNameIn(metadata: Metadata): string | undefined {
  return entryIn(metadata)?.name
}

function entryIn(metadata: Metadata): NodeEntry | undefined {
  const text = metadata.get(NODE_MEMO)
  return text === undefined ? undefined : (JSON.parse(text) as NodeEntry)
}

/** Who a node is. Each `federate` starts an incarnation, `store-life-tag`, that no other has. */
export class Identity {
  readonly incarnation: string
  readonly #engine: NodeEngine
  readonly #entry: NodeEntry
  #serial = 0

  constructor(engine: NodeEngine, name: string) {
    const { metadata, clock } = engine
    const last = entryIn(metadata)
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
    this.#entry = { name, store, lives: lives + 1, tags: [tag, ...tags].slice(0, TAGS_KEPT) }
    this.incarnation = `${store}-${lives + 1}-${tag}`
  }

  /** Before any id leaves the node. */
  save(): Promise<void> {
    const text = JSON.stringify(this.#entry)
    return this.#engine.saveMetadata(NODE_MEMO, text)
  }

  newId(): string {
    return `${this.incarnation}.${++this.#serial}`
  }

  /** Whether this store holds all that the incarnation, or the one that made the id, has saved. */
  owns(incarnationOrId: string): boolean {
    if (incarnationOrId === this.incarnation) return true
    const [store, life, tag] = incarnationOrId.split(/[-.]/)
    const { lives, tags } = this.#entry
    const age = lives - Number(life)
    return store === this.#entry.store && (age >= TAGS_KEPT || tags[age] === tag)
  }
}

/** Of the node that made the id. */
export function incarnationOf(id: string): string {
  return id.slice(0, id.indexOf('.'))
}
