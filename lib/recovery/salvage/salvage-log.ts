import { ALL_KEYS } from '../../codec/key-range.js'
import { describeKey, type Key } from '../../codec/keys.js'
import { forEachVersion, keyOf } from '../../codec/version.js'
import { closeQuietly } from '../../disk/files.js'
import { codeOf, quote } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import {
  Bookkeeping,
  committedBy,
  type Entry,
  type Outcome,
  type PreparedTransaction,
  type ShapesEntry,
} from '../entry.js'
import {
  entriesIn,
  intentionsOf,
  preparedOf,
  shapesIn,
  type StoredEntry,
} from '../files/entry-codec.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { isGap, searchFrames, surveyFrames, type Gap } from '../files/frame-scanner.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import { framedFileDespiteDamage } from '../files/framed-file.js'
import { hasEndMoved } from '../files/preallocation.js'
import { unlessMalformed } from '../inspect/findings.js'
import { IntentionsList } from '../intentions-list.js'
import { readLogHeader, measureLog, type LogHeader } from '../log/log-header.js'
import type { SalvagedContents, SalvageContext } from './salvage-context.js'

// Salvages a log in two passes. The first finds the torn tail and gathers the shapes, so that
// values can be decoded. The second replays every intact frame before that tail, oldest first.
// Nothing of a damaged frame is used, so a transaction is saved whole or not at all.

/** Loads into memory what the log of this generation still holds. */
export async function salvageLog(
  salvage: SalvageContext,
  generation: number,
): Promise<SalvagedContents> {
  const { context } = salvage
  const path = dataPath(context.directory, 'log', generation)
  const file = await context.disk.open(path, 'read')
  try {
    const header = await readLogHeader(file, path).catch((error: unknown) => {
      if (codeOf(error) !== 'PACT_CORRUPT') throw error
      return undefined
    })
    const sealed = salvage.sealedLength(generation)
    const name = { method: 'log', generation } as const
    const source = await framedFileDespiteDamage(context, file, path, header, name)
    const { size, knownSynced } = await measureLog(source, header, sealed)
    const reader = new FrameReader(source, size)

    const shapes: [number, ShapesEntry][] = []
    const { attested, tornAt } = await surveyFrames(
      context,
      reader,
      FILE_HEADER_SIZE,
      knownSynced,
      (frame) => {
        if (frame.header.kind === FrameKind.checkpoint) return
        const found = unlessMalformed(() => shapesIn(frame.bytes)) ?? []
        for (const entry of found) shapes.push([frame.position, entry])
      },
    )
    salvage.restoreShapes(
      shapes.filter(([position]) => position < tornAt).map(([, entry]) => entry),
      () => source.cipher,
    )

    reader.size = tornAt
    const { objects, bookkeeping } = await replayFrames(salvage, reader, header, attested)
    const { inDoubt, metadata, timeline } = bookkeeping
    if (tornAt < size && !(await hasEndMoved(file, size))) {
      const message = `${size - tornAt} bytes at the end are an unfinished write, or a damaged last commit.`
      salvage.reportLoss(message, { file: path, offset: tornAt })
    }
    const cursor = objects.cursor(ALL_KEYS, false)
    return {
      objects: cursor,
      read: (range) => objects.cursor(range, false),
      bytes: objects.bytes,
      inDoubt: [...inDoubt.values()],
      metadata,
      epochEnds: salvage.lost.length === 0 ? timeline.epochEnds : [],
    }
  } finally {
    await closeQuietly(file)
  }
}

async function replayFrames(
  salvage: SalvageContext,
  reader: FrameReader,
  header: LogHeader | undefined,
  attested: number,
): Promise<Replay> {
  const replay = new Replay(salvage)
  let hasGap = false
  const reportGap = ({ start, end }: Gap): void => {
    const isCheckpoint = start < (header?.checkpointEnd ?? 0)
    const what = isCheckpoint ? 'objects of the checkpoint' : 'whole transactions'
    const content = header === undefined ? 'all that they held' : what
    salvage.reportLoss(`${end - start} bytes are damaged or missing, and with them ${content}.`, {
      file: reader.path,
      offset: start,
    })
    // A prefix of a log is a past state of the store only if it has all that the log began with.
    if (start < (header?.initialLength ?? Infinity)) salvage.isConsistent = false
    hasGap = true
  }
  const apply = (frame: Frame): void => {
    const steps = unlessMalformed(() => stepsOf(salvage, replay, frame))
    if (steps === undefined)
      return reportGap({ start: frame.position, end: frame.position + frame.header.length })
    if (hasGap) salvage.isConsistent = false
    for (const step of steps) step()
  }

  for await (const found of searchFrames(reader, FILE_HEADER_SIZE)) {
    if (isGap(found)) reportGap(found)
    else apply(found)
  }
  if (attested > reader.size) reportGap({ start: reader.size, end: attested })
  return replay
}

/**
 * Returns the steps that apply a frame. If the frame is malformed, it throws before any is taken.
 */
function stepsOf(salvage: SalvageContext, replay: Replay, frame: Frame): (() => void)[] {
  if (frame.header.kind !== FrameKind.checkpoint)
    return Array.from(entriesIn(frame.bytes), ({ entry }) => replay.plan(entry))
  const versions = new IntentionsList()
  forEachVersion(frame.bytes, FRAME_HEADER, frame.bytes.length, (bytes, at) => {
    const [key, version] = [keyOf(bytes, at), { bytes, at }]
    if (salvage.isReadable(version)) versions.write(key, version)
    else salvage.reportInconsistency(`The value of ${describeKey(key)} cannot be decoded.`)
  })
  return [() => replay.objects.apply(versions.values())]
}

/**
 * Applies the entries of a damaged log, oldest first, although some between them are lost. Each
 * transaction is applied whole or not at all, and each that is left out is reported.
 */
class Replay {
  readonly objects: ObjectMap
  readonly bookkeeping = new Bookkeeping()
  /** For each key that an in-doubt transaction has written, the id of that transaction. */
  readonly #lockHolders = new Map<Key, string>()
  readonly #salvage: SalvageContext

  constructor(salvage: SalvageContext) {
    const loader = new ObjectLoader(0, 0)
    loader.beginCheckpoint()
    this.objects = loader.finish().objects
    this.#salvage = salvage
  }

  /**
   * Returns a function that applies the entry. Whatever is malformed throws here and not there, so
   * that the caller can check all entries of a frame before it applies any.
   */
  plan(entry: StoredEntry): () => void {
    switch (entry.kind) {
      case 'commit': {
        const intentions = intentionsOf(entry)
        return () => {
          if (this.#admit(intentions)) this.#apply({ kind: 'commit', intentions })
        }
      }
      case 'prepare': {
        const prepared = preparedOf(entry)
        return () => this.#prepare(prepared)
      }
      case 'decide':
        return () => {
          if (this.#decide(entry.id, entry.outcome) || entry.outcome === 'aborted') return
          const id = quote(entry.id)
          this.#salvage.reportInconsistency(
            `The transaction ${id} committed, but what it wrote is lost.`,
          )
        }
      case 'metadata':
      case 'position':
      case 'timeline':
      case 'settings':
        return () => this.bookkeeping.apply(entry)
      case 'shapes':
        // The shapes were restored before the replay began.
        return () => undefined
    }
  }

  #apply(entry: Entry): void {
    const writes = committedBy(entry)
    if (writes !== undefined) this.objects.apply(writes.values())
    this.bookkeeping.apply(entry)
  }

  #prepare(prepared: PreparedTransaction): void {
    // An id is used again only after its earlier transaction has been decided.
    this.#dropForLostDecision(prepared.id)
    if (!this.#admit(prepared.intentions)) return
    this.#apply({ kind: 'prepare', prepared })
    for (const key of prepared.intentions.keys()) this.#lockHolders.set(key, prepared.id)
  }

  /** Returns false if no such transaction is in doubt. */
  #decide(id: string, outcome: Outcome): boolean {
    const prepared = this.bookkeeping.inDoubt.get(id)
    if (prepared === undefined) return false
    for (const key of prepared.intentions.keys()) this.#lockHolders.delete(key)
    this.#apply({ kind: 'decide', prepared, outcome })
    return true
  }

  /** Returns whether a transaction with these writes can be kept. */
  #admit(intentions: IntentionsList): boolean {
    // A write to a key that a prepared transaction had locked shows that it had been decided.
    if (this.#lockHolders.size > 0) {
      for (const key of intentions.keys()) this.#dropForLostDecision(this.#lockHolders.get(key))
    }
    for (const [key, version] of intentions) {
      if (this.#salvage.isReadable(version)) continue
      this.#salvage.reportInconsistency(
        `A transaction that wrote ${describeKey(key)} is left out, since that value cannot be decoded.`,
      )
      return false
    }
    return true
  }

  #dropForLostDecision(id: string | undefined): void {
    if (id === undefined || !this.#decide(id, 'aborted')) return
    this.#salvage.reportInconsistency(
      `The transaction ${quote(id)} is left out, since its outcome is lost.`,
    )
  }
}
