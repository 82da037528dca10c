import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { ShapeTable, type Shape } from '../codec/shapes.js'
import type { IntentionsList } from './intentions-list.js'
import { Timeline, type Sequencer, type TimedPosition } from './position.js'

// An entry is one durable change to a store, such as a commit, a prepare record or a decision. This
// file says what entries are, and what each does to the store's state. files/entry-codec.ts has
// their bytes.

/** What a transaction has read, and so must stay as it is until the transaction is decided. */
export interface ReadSet {
  readonly keys: readonly Key[]
  readonly ranges: readonly KeyRange[]
}

/** Returns an upper bound on the bytes that a read set takes on disk. */
export function readSetBytes({ keys, ranges }: ReadSet): number {
  let bytes = 0
  for (const key of keys) bytes += 3 + Buffer.byteLength(key)
  for (const { from, to } of ranges) bytes += 16 + Buffer.byteLength(from) + Buffer.byteLength(to)
  return bytes
}

/** A transaction that has promised to commit if told to. It is in doubt until it is decided. */
export interface PreparedTransaction {
  readonly id: string
  /** When the transaction was prepared, in milliseconds since 1970. */
  readonly since: number
  readonly intentions: IntentionsList
  readonly reads: ReadSet
  /** Present only if the transaction is part of a distributed one. */
  readonly participant?: ParticipantEntry | undefined
}

/** Whom a node that has voted Yes can ask for the decision. */
export interface ParticipantEntry {
  readonly coordinator: string
  /** The incarnation of this node that voted. */
  readonly voter: string
  /** The other nodes that were asked to vote, each with the session id of its work. */
  readonly others: readonly (readonly [node: string, sessionId: string])[]
  /** Present only if an arbiter decides, and not the coordinator. */
  readonly ballot?: string | undefined
}

/**
 * Texts that a federation keeps beside the objects, by ASCII ids: the node's name, and its
 * decisions as a coordinator. Each is kept through checkpoints until it is erased.
 */
export type Metadata = ReadonlyMap<string, string>

/** Sets one text of the metadata, or erases it if `text` is `undefined`. */
export interface MetadataRecord {
  readonly kind: 'metadata'
  readonly id: string
  readonly text: string | undefined
}

/** Shapes that join the store's table. The first of them gets the number `first`. */
export interface ShapesEntry {
  readonly kind: 'shapes'
  readonly first: number
  readonly shapes: readonly Shape[]
}

/** The position of a batch's last commit. The batch's commits have consecutive numbers. */
export interface PositionEntry {
  readonly kind: 'position'
  readonly position: TimedPosition
  /** How many of the batch's entries write objects. */
  readonly count: number
}

/** A store's timeline, as a checkpoint or a copy carries it. */
export interface TimelineEntry {
  readonly kind: 'timeline'
  readonly epochEnds: readonly TimedPosition[]
}

/** How much history a store keeps, and where. */
export interface HistorySettings {
  readonly maxAge: number
  readonly maxBytes: number
  /** An absolute path, or `undefined` if history is kept in the store's own directory. */
  readonly directory: string | undefined
  /**
   * With a `directory`, the id of the store's own directory when that setting was made. A copy of
   * the store's files has the setting too, but lies in a directory with another id.
   */
  readonly namedBy?: string
}

/** The options that a store remembers. A checkpoint carries them, and a copy does not. */
export interface Settings {
  readonly history: HistorySettings | undefined
}

/** Replaces a store's settings. */
export interface SettingsEntry {
  readonly kind: 'settings'
  readonly settings: Settings
}

/** The decision about a prepared transaction. */
export type Outcome = 'committed' | 'aborted'

/** What can be submitted for saving. */
export type Entry =
  | { readonly kind: 'commit'; readonly intentions: IntentionsList }
  | { readonly kind: 'prepare'; readonly prepared: PreparedTransaction }
  | { readonly kind: 'decide'; readonly prepared: PreparedTransaction; readonly outcome: Outcome }
  | MetadataRecord
  | SettingsEntry
  | TimelineEntry

/** What is saved: the submitted entries, and those that the recovery manager adds by itself. */
export type SavedEntry = Entry | ShapesEntry | PositionEntry

/**
 * Returns the writes that an entry makes to the objects, if it makes any. Each entry that does is a
 * commit with a position of its own.
 */
export function committedBy(entry: Entry): IntentionsList | undefined {
  const isDecidedCommit = entry.kind === 'decide' && entry.outcome === 'committed'
  const writes = entry.kind === 'commit' ? entry : isDecidedCommit ? entry.prepared : undefined
  return writes?.intentions.size === 0 ? undefined : writes?.intentions
}

/**
 * All that a store holds beside its objects. Both recovery methods keep it in memory.
 *
 * `apply` and `committedBy` together define what an entry means. Saving, recovery and salvage all
 * go through `apply`, so that they cannot come to different bookkeeping from the same entries. Only
 * the log's backward scan has a rule of its own for objects (see log/backward-scan.ts).
 */
export class Bookkeeping {
  /** The transactions that are prepared and not yet decided, by id, oldest first. */
  readonly inDoubt = new Map<string, PreparedTransaction>()
  readonly metadata = new Map<string, string>()
  /** A writer's codec adds to this table, so its newest shapes may not have been saved yet. */
  readonly shapes = new ShapeTable()
  readonly timeline = new Timeline()
  settings: Settings = { history: undefined }
  #savedShapeCount = 0

  /** The shapes that the store's files hold. */
  get savedShapes(): readonly Shape[] {
    return this.shapes.all.slice(0, this.#savedShapeCount)
  }

  /** Returns the entry that must be saved no later than the next values, if shapes are new. */
  unsavedShapes(): ShapesEntry | undefined {
    const first = this.#savedShapeCount
    if (first === this.shapes.all.length) return undefined
    return { kind: 'shapes', first, shapes: this.shapes.all.slice(first) }
  }

  /** Returns the entry that gives positions to the next batch, if any of its entries write. */
  positionFor(entries: readonly Entry[], sequencer: Sequencer): PositionEntry | undefined {
    let count = 0
    for (const entry of entries) if (committedBy(entry) !== undefined) count++
    if (count === 0) return undefined
    return { kind: 'position', position: sequencer.next(this.timeline.position, count), count }
  }

  /** Returns a copy of all that has been saved. */
  copy(): Bookkeeping {
    const copy = new Bookkeeping()
    copy.apply({ kind: 'shapes', first: 0, shapes: this.savedShapes })
    copy.apply({ kind: 'timeline', epochEnds: this.timeline.epochEnds })
    copy.apply({ kind: 'settings', settings: this.settings })
    for (const prepared of this.inDoubt.values()) copy.apply({ kind: 'prepare', prepared })
    for (const [id, text] of this.metadata) copy.apply({ kind: 'metadata', id, text })
    return copy
  }

  /** Takes in an entry that is in the files. Throws if its shapes are malformed or out of order. */
  apply(entry: SavedEntry): void {
    switch (entry.kind) {
      case 'commit':
        // A commit changes only objects.
        break
      case 'prepare':
        this.inDoubt.set(entry.prepared.id, entry.prepared)
        break
      case 'decide':
        this.inDoubt.delete(entry.prepared.id)
        break
      case 'metadata':
        if (entry.text === undefined) this.metadata.delete(entry.id)
        else this.metadata.set(entry.id, entry.text)
        break
      case 'position':
        this.timeline.add(entry.position)
        break
      case 'timeline':
        for (const position of entry.epochEnds) this.timeline.add(position)
        break
      case 'settings':
        this.settings = entry.settings
        break
      case 'shapes':
        if (entry.first !== this.#savedShapeCount) throw shapesOutOfSequence()
        addNewShapes(this.shapes, entry)
        this.#savedShapeCount += entry.shapes.length
    }
  }
}

/**
 * Adds those of an entry's shapes that the table lacks. If shapes before the entry's are missing
 * too, it adds none, because values refer to shapes by number and the numbers would be wrong.
 */
export function addNewShapes(table: ShapeTable, { first, shapes }: ShapesEntry): void {
  const known = table.all.length - first
  if (known >= 0) for (const shape of shapes.slice(known)) table.add(shape)
}

/** The error for a shapes entry that does not begin where the one before it ends. */
export function shapesOutOfSequence(): Error {
  return new Error('the shapes are out of sequence')
}
