// Builds new indexes beside live writers, in three stages.
//
// 1. The definition gets each index as 'write-only'. That commit waits for the older transactions, so
//    every write after it keeps the index, and every write before it is among the records.
// 2. Batches go through the records and add their entries. A batch reads each record in its own
//    transaction, so it cannot add an entry for a version that a writer has since replaced.
// 3. The definition says 'readable'.
//
// If a record does not fit, all of the new indexes are dropped again. No failure is saved: whoever
// else was building them finds them gone, adds them anew, and meets that record too. After any other
// failure, such as a crash, they stay write-only, and the next opener that names them goes on.
import { ignore } from '../base/promises.js'
import { makeDeletion, type Key, type Step, type Version } from '../engine/index.js'
import { isSameIndex, withIndex, type IndexDefinition } from '../indexing/definition.js'
import { buildKey } from '../indexing/keys.js'
import { Layout, type IndexLayout } from '../indexing/layout.js'
import { readProgress } from '../indexing/progress.js'
import type { StoreAccess } from '../store/access.js'
import { changeDefinition, isMisfit, runBatches } from './batches.js'
import { definitionIn, definitionToChange, save } from './catalog.js'
import { dropIndexes } from './drop.js'
import { addEntries, hasExpired, removeRecord } from './records.js'

/**
 * Does the last two stages for those of `indexes` that are saved as write-only. It resolves early if
 * one is dropped meanwhile, so the caller must look at the definition again.
 */
export async function buildIndexes(
  store: StoreAccess,
  collection: string,
  indexes: readonly IndexDefinition[],
): Promise<void> {
  const isToBuild = (saved: IndexDefinition): boolean =>
    saved.state === 'write-only' &&
    indexes.some((index) => index.name === saved.name && isSameIndex(index, saved))
  try {
    for (const { name } of indexes) await fill(store, collection, name, isToBuild)
    await changeDefinition(store, collection, (step) => makeReadable(step, collection, isToBuild))
  } catch (error) {
    // The caller needs to hear of the record. If the drop fails too, the next opener comes to it again.
    if (isMisfit(error)) {
      await dropIndexes(store, collection, isToBuild).catch(ignore)
    }
    throw error
  }
}

type IndexTest = (saved: IndexDefinition) => boolean

function fill(
  store: StoreAccess,
  collection: string,
  name: string,
  isToBuild: IndexTest,
): Promise<void> {
  return runBatches(store, `build the index ${name} of ${collection}`, async (batch) => {
    const definition = await batch.steps.read((step) => definitionIn(step, collection))
    if (definition?.state !== 'live') return true
    const layout = new Layout(definition)
    const index = layout.index(name)
    if (index === undefined || !isToBuild(index.definition)) return true
    return batch.resume(collection, buildKey(collection, name), (key, version) =>
      batch.write((step) => addRecord(step, layout, index, key, version)),
    )
  })
}

/**
 * Gives a record its entries. An expired record is deleted instead, since it is no duplicate, and
 * no stored record may be left out of an index.
 */
function addRecord(
  step: Step,
  layout: Layout,
  index: IndexLayout,
  key: Key,
  version: Version,
): void {
  const record = step.codec.opaque.decode(version)
  if (hasExpired(step, layout, record)) removeRecord(step, layout, key)
  else addEntries(step, layout, index.entriesOf(record, key), key)
}

/** Makes the indexes readable all at once, unless the build of one has been started again. */
function makeReadable(step: Step, collection: string, isToBuild: IndexTest): void {
  let definition = definitionToChange(step, collection)
  if (definition?.state !== 'live') return
  const built = definition.indexes.filter(isToBuild)
  const isFilled = ({ name }: IndexDefinition): boolean => {
    const progress = step.getForUpdate(buildKey(collection, name))
    return progress !== undefined && readProgress(progress).done
  }
  if (built.length === 0 || !built.every(isFilled)) return
  for (const index of built) {
    const progress = buildKey(collection, index.name)
    step.write(progress, makeDeletion(progress))
    definition = withIndex(definition, { ...index, state: 'readable' })
  }
  save(step, definition)
}
