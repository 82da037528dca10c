import type { StandardSchemaV1 } from '@standard-schema/spec'
import { isPromiseLike } from '../base/promises.js'
import type { Objects, ValueCodec } from '../engine/index.js'
import { PactError } from '../errors.js'
import { isSameFields, isSameIndex, type Definition } from '../indexing/definition.js'
import { Layout, type IndexLayout } from '../indexing/layout.js'
import type { Mistakes } from './mistakes.js'
import { draftOf, SavedLayout, type Draft } from './records.js'
import { validate } from './schema.js'

/** Comparing a record with its schema's output is slow, so only this many updates are checked. */
const UPDATES_CHECKED = 64

/**
 * Ties one call of `collection()` to the definition in the store. That may change at any time, from
 * any process, so every operation checks in the state that it reads that the two still agree.
 */
export class Binding {
  /** The layout as it was opened, which checks users' keys and bounds. */
  readonly layout: Layout
  /** It is absent for the command, whose user writes no code. */
  readonly mistakes: Mistakes | undefined
  readonly #schema: StandardSchemaV1 | undefined
  readonly #saved: SavedLayout
  /** The last saved layout that was found to agree. */
  #agreed: Layout | undefined
  #updatesChecked = 0

  constructor(definition: Definition, schema: StandardSchemaV1 | undefined, mistakes?: Mistakes) {
    this.layout = new Layout(definition)
    this.mistakes = mistakes
    this.#schema = schema
    this.#saved = new SavedLayout(definition.name)
  }

  /** The saved layout, which may have other indexes. Throws if the collection has been dropped. */
  layoutIn(source: Pick<Objects, 'get'>): Layout {
    const saved = this.#saved.find(source)
    if (saved !== undefined && (saved === this.#agreed || this.#agreesWith(saved.definition))) {
      return (this.#agreed = saved)
    }
    throw gone(`the collection ${this.layout.records.subject}`)
  }

  /** Like `layoutIn`, but it also throws unless this index can be read. */
  layoutWith(source: Pick<Objects, 'get'>, { definition, entries }: IndexLayout): Layout {
    const saved = this.layoutIn(source)
    const index = saved.index(definition.name)?.definition
    if (index?.state === 'readable' && isSameIndex(index, definition)) return saved
    throw gone(entries.subject)
  }

  /** Validates and copies a record. Only an async schema makes the result a promise. */
  draft(codec: ValueCodec, record: unknown): Draft | PromiseLike<Draft> {
    if (this.#schema === undefined) return this.#draftOf(codec, record)
    const output = validate(this.#schema, codec, record, this.layout.records.subject)
    if (!isPromiseLike(output)) return this.#draftOf(codec, output)
    return output.then((value) => this.#draftOf(codec, value))
  }

  get hasSchema(): boolean {
    return this.#schema !== undefined
  }

  /** Counts an update, and returns true if it is to be checked for a transform that repeats. */
  checksUpdate(): boolean {
    return this.hasSchema && this.#updatesChecked++ < UPDATES_CHECKED
  }

  #draftOf(codec: ValueCodec, value: unknown): Draft {
    const draft = draftOf(this.layout, codec, value)
    this.mistakes?.checkExpiry(this.layout, draft)
    return draft
  }

  #agreesWith({ state, key, expires, isQueue }: Definition): boolean {
    const own = this.layout.definition
    const isSame = isSameFields(key, own.key) && expires === own.expires && isQueue === own.isQueue
    return state === 'live' && isSame
  }
}

function gone(subject: string): PactError {
  return new PactError(
    'PACT_FORMAT',
    `The store does not have ${subject} as it was opened: it has been dropped, or this is a ` +
      'snapshot from before it was made. Call collection() again, or take a new snapshot.',
  )
}
