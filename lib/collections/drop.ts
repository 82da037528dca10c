// Removes an index or a whole collection, in three stages.
//
// 1. The definition says 'dropping'. From that commit on, nobody reads or writes what is to go.
// 2. Batches delete it. They need no cursor, since what is left is what remains to be deleted.
// 3. The mark is removed, in a transaction that finds nothing left. Only then is the name free.
//
// Whoever finds the mark may do the last two stages, beside anyone else who does.
import { makeDeletion, type KeyRange, type Step } from '../engine/index.js'
import {
  checkName,
  withIndex,
  withoutIndex,
  type Definition,
  type IndexDefinition,
} from '../indexing/definition.js'
import { buildKey, definitionKey, rangeOf } from '../indexing/keys.js'
import type { StoreAccess } from '../store/access.js'
import { changeDefinition, runBatches } from './batches.js'
import type { Binding } from './binding.js'
import { definitionIn, definitionToChange, indexNamed, save } from './catalog.js'

/** Removes an index. If there is none of that name, this makes only a plain read. */
export async function dropIndex(store: StoreAccess, binding: Binding, name: string): Promise<void> {
  store.checkOpen()
  checkName(name, 'name of an index')
  const { definition } = binding.layoutIn(store.objects())
  if (indexNamed(definition, name) === undefined) return
  const collection = definition.name
  await dropIndexes(store, collection, (index) => index.name === name)
}

/** Removes the indexes that `isChosen` picks from the saved definition. */
export async function dropIndexes(
  store: StoreAccess,
  collection: string,
  isChosen: (index: IndexDefinition) => boolean,
): Promise<void> {
  const chosen = await changeDefinition(store, collection, (step) => {
    let definition = definitionToChange(step, collection)
    if (definition === undefined) return []
    const chosen = definition.indexes.filter(isChosen)
    for (const index of chosen) definition = withIndex(definition, { ...index, state: 'dropping' })
    if (chosen.length > 0) save(step, definition)
    return chosen
  })
  for (const { name } of chosen) await finishDropIndex(store, collection, name)
}

/** Removes an index that is marked as dropping. */
export function finishDropIndex(
  store: StoreAccess,
  collection: string,
  name: string,
): Promise<void> {
  return finish(store, collection, {
    label: `drop the index ${name} of ${collection}`,
    isMarked: (definition) => indexNamed(definition, name)?.state === 'dropping',
    ranges: [rangeOf('entry', collection, name)],
    unmark(step, definition) {
      const progress = buildKey(collection, name)
      step.write(progress, makeDeletion(progress))
      save(step, withoutIndex(definition, name))
    },
  })
}

/** Removes a collection, if it is still there. Another that has since taken its name is `PACT_FORMAT`. */
export async function drop(store: StoreAccess, binding: Binding): Promise<void> {
  const collection = binding.layout.definition.name
  await changeDefinition(store, collection, (step) => {
    if (definitionToChange(step, collection)?.state !== 'live') return
    save(step, { ...binding.layoutIn(step).definition, state: 'dropping' })
  })
  await finishDrop(store, collection)
}

/** Removes a collection that is marked as dropping. */
export function finishDrop(store: StoreAccess, collection: string): Promise<void> {
  const key = definitionKey(collection)
  return finish(store, collection, {
    label: `drop ${collection}`,
    isMarked: ({ state }) => state === 'dropping',
    ranges: (['entry', 'record', 'progress'] as const).map((kind) => rangeOf(kind, collection)),
    unmark: (step) => step.write(key, makeDeletion(key)),
  })
}

/** What differs between dropping an index and dropping a collection. */
interface Removal {
  readonly label: string
  readonly ranges: readonly KeyRange[]
  isMarked(definition: Definition): boolean
  unmark(step: Step, definition: Definition): void
}

async function finish(store: StoreAccess, collection: string, removal: Removal): Promise<void> {
  for (let isGone = false; !isGone;) {
    await runBatches(store, removal.label, async (batch) => {
      const definition = await batch.steps.read((step) => definitionIn(step, collection))
      if (definition === undefined || !removal.isMarked(definition)) return true
      for (const range of removal.ranges) {
        const last = await batch.scan(range, (key) => batch.steps.local.objects.delete(key))
        if (last !== undefined) return false
      }
      return true
    })
    isGone = await changeDefinition(store, collection, (step) => {
      const definition = definitionToChange(step, collection)
      if (definition === undefined || !removal.isMarked(definition)) return true
      // Since the last batch, others may have finished this drop, used the name, and begun another.
      if (removal.ranges.some((range) => step.cursor(range, false).next())) return false
      removal.unmark(step, definition)
      return true
    })
  }
}
