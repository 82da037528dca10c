import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { IntentionsList } from './intentions-list.js'

/** What a transaction has read, and so must stay as it is until the transaction is decided. */
export interface ReadSet {
  readonly keys: readonly Key[]
  readonly ranges: readonly KeyRange[]
}

/** Not less than a read set takes on disk. */
export function readSetBytes({ keys, ranges }: ReadSet): number {
  let bytes = 0
  for (const key of keys) bytes += 3 + Buffer.byteLength(key)
  for (const { from, to } of ranges) bytes += 16 + Buffer.byteLength(from) + Buffer.byteLength(to)
  return bytes
}

export interface PreparedTransaction {
  readonly id: string
  /** Milliseconds since 1970. */
  readonly since: number
  readonly intentions: IntentionsList
  readonly reads: ReadSet
  /** Only in a federation. */
  readonly participant?: ParticipantEntry | undefined
}

/** Whom a node that has voted Yes can ask for the decision. */
export interface ParticipantEntry {
  readonly coordinator: string
  /** The incarnation of this node that voted. */
  readonly voter: string
  /** The other nodes that were asked to vote, each with the stamp of its work. */
  readonly others: readonly (readonly [node: string, stamp: string])[]
  /** Only if an arbiter decides, and not the coordinator. */
  readonly ballot?: string | undefined
}

/**
 * Texts that a federation keeps beside the objects, by ASCII ids: the node's name, and coordinator
 * entries. Each is kept through checkpoints until it is erased.
 */
export type Metadata = ReadonlyMap<string, string>

/** Without a text, it erases the memo. */
export interface MetadataRecord {
  readonly kind: 'metadata'
  readonly id: string
  readonly text: string | undefined
}

export function applyMetadata(metadata: Map<string, string>, { id, text }: MetadataRecord): void {
  if (text === undefined) metadata.delete(id)
  else metadata.set(id, text)
}

export type Outcome = 'committed' | 'aborted'

/** A change in the status of one transaction, or to a memo. */
export type Entry =
  | { readonly kind: 'commit'; readonly intentions: IntentionsList }
  | { readonly kind: 'prepare'; readonly prepared: PreparedTransaction }
  | { readonly kind: 'decide'; readonly prepared: PreparedTransaction; readonly outcome: Outcome }
  | MetadataRecord

/** The writes that take effect with an entry, if any do. */
export function committedBy(entry: Entry): IntentionsList | undefined {
  if (entry.kind === 'commit') return entry.intentions
  const isCommit = entry.kind === 'decide' && entry.outcome === 'committed'
  return isCommit ? entry.prepared.intentions : undefined
}
