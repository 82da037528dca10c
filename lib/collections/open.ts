// Opens a collection: compares the definition that the caller wants with the saved one, and makes up
// the difference.
//
// Other processes may be changing the same definition, and may have died doing so. So an opener does
// not follow a plan. It looks at what is saved, does the next thing that is missing, and looks again.
// If nothing is missing, it has made one plain read: it writes nothing and waits for nobody.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { checker, UNSHOWN } from '../api/check-options.js'
import { isRecord } from '../base/plain-objects.js'
import { kindOf, type Step } from '../engine/index.js'
import { PactError, quote } from '../errors.js'
import {
  defineCollection,
  defineIndex,
  isSameFields,
  isSameIndex,
  withIndex,
  type Definition,
  type IndexDefinition,
} from '../indexing/definition.js'
import { accessOf, type StoreAccess } from '../store/access.js'
import { changeDefinition } from './batches.js'
import { Binding } from './binding.js'
import { buildIndexes } from './build.js'
import { definitionIn, definitionToChange, indexNamed, save } from './catalog.js'
import { StoreCollection } from './collection.js'
import { drop, dropIndex, finishDrop, finishDropIndex } from './drop.js'
import { migrate } from './migrate.js'
import { Mistakes } from './mistakes.js'
import { SCHEMA } from './schema.js'
import { startSweeping } from './sweeper.js'

/** The public `collection()`, without its types. */
export async function openUntyped(
  store: unknown,
  name: unknown,
  given: unknown,
): Promise<StoreCollection> {
  const access = accessOf(store)
  const { schema, key, indexes = {}, expires } = checkOptions(given)
  let wanted = defineCollection(name, { key, expires })
  for (const [name, index] of Object.entries(indexes)) {
    const check = checker<IndexOptions>(`the index ${quote(name)}`, INDEX_RULES)
    wanted = withIndex(wanted, defineIndex(name, check(index), 'readable'))
  }
  const use = { keyIsArray: Array.isArray(key), indexes: Object.keys(indexes) }
  const saved = await openCollection(access, wanted)
  if (saved.expires !== undefined && !access.engine.isReadOnly) startSweeping(access, saved.name)
  const binding = new Binding(saved, schema, new Mistakes(access, saved.name))
  return new StoreCollection(access, binding, use, {
    migrate: (name, change) => migrate(access, binding, name, change),
    dropIndex: (name) => dropIndex(access, binding, name),
    drop: () => drop(access, binding),
  })
}

/** Resolves with the saved definition, once that has all that `wanted` has, and it is readable. */
export async function openCollection(store: StoreAccess, wanted: Definition): Promise<Definition> {
  const { name } = wanted
  const { isReadOnly } = store.engine
  for (;;) {
    store.checkOpen()
    const saved = definitionIn(store.objects(), name)
    const live = saved?.state === 'live' ? saved : undefined
    if (live !== undefined) checkAgrees(live, wanted)
    const missing = wanted.indexes.filter((it) => indexNamed(live, it.name)?.state !== 'readable')
    const dropping = live?.indexes.find(({ state }) => state === 'dropping')

    if (live && missing.length === 0 && (isReadOnly || dropping === undefined)) return live
    if (isReadOnly) throw cannotAdd(name, live && missing[0])
    if (saved?.state === 'dropping') await finishDrop(store, name)
    else if (dropping !== undefined) await finishDropIndex(store, name, dropping.name)
    else if (live && missing.every((it) => indexNamed(live, it.name))) {
      await buildIndexes(store, name, missing)
    } else await changeDefinition(store, name, (step) => addMissing(step, wanted))
  }
}

/** Saves a new collection, whose indexes have no records to wait for, or else adds write-only ones. */
function addMissing(step: Step, wanted: Definition): void {
  const saved = definitionToChange(step, wanted.name)
  if (saved === undefined) return save(step, wanted)
  if (saved.state !== 'live') return
  checkAgrees(saved, wanted)
  let definition = saved
  for (const index of wanted.indexes) {
    if (indexNamed(saved, index.name)) continue
    definition = withIndex(definition, { ...index, state: 'write-only' })
  }
  if (definition !== saved) save(step, definition)
}

/** Throws `PACT_FORMAT` if `wanted` contradicts `saved`. What it leaves out stays in force. */
export function checkAgrees(saved: Definition, wanted: Definition): void {
  const subject = `The collection ${quote(saved.name)}`
  const copy = 'To change that, copy the records to a collection of another name.'
  if (saved.isQueue !== wanted.isQueue) {
    const [kind, opener] = saved.isQueue ? ['queue', 'queue()'] : ['collection', 'collection()']
    throw disagreement(
      `${quote(saved.name)} is a ${kind}. Open it with ${opener}, or use another name.`,
    )
  }
  if (!isSameFields(saved.key, wanted.key)) {
    const [has, given] = [saved.key, wanted.key].map(showFields)
    throw disagreement(`${subject} has the key ${has}, not ${given}. ${copy}`)
  }
  if (wanted.expires !== undefined && wanted.expires !== saved.expires) {
    const has = saved.expires === undefined ? 'no expires' : `expires: ${quote(saved.expires)}`
    throw disagreement(
      `${subject} has ${has}, but was given expires: ${quote(wanted.expires)}. ${copy}`,
    )
  }
  for (const index of wanted.indexes) {
    const other = indexNamed(saved, index.name)
    if (other === undefined || other.state === 'dropping' || isSameIndex(other, index)) continue
    throw disagreement(
      `The index ${quote(index.name)} of ${quote(saved.name)} is saved as ${showIndex(other)}, not ` +
        `${showIndex(index)}. Give the new index another name, or first open the collection ` +
        'without this one and call dropIndex().',
    )
  }
}

function disagreement(message: string): PactError {
  return new PactError('PACT_FORMAT', message)
}

function showFields(fields: readonly string[]): string {
  return fields.length === 1 ? quote(fields[0]) : `[${fields.map((it) => quote(it)).join(', ')}]`
}

function showIndex({ on, unique, each }: IndexDefinition): string {
  return `{ on: ${showFields(on)}${unique ? ', unique: true' : ''}${each ? ', each: true' : ''} }`
}

function cannotAdd(name: string, index: IndexDefinition | undefined): PactError {
  const problem =
    index === undefined
      ? `The store has nothing named ${quote(name)}`
      : `The index ${quote(index.name)} of ${quote(name)} has not been built`
  const message = `${problem}, and the store was opened with readOnly: true. Let a writer open it first.`
  return new PactError('PACT_READ_ONLY', message)
}

interface IndexOptions {
  readonly on?: unknown
  readonly unique?: unknown
  readonly each?: unknown
}

interface Options {
  readonly schema?: StandardSchemaV1
  readonly key?: unknown
  readonly indexes?: Record<string, unknown>
  readonly expires?: unknown
}

/** `defineCollection` and `defineIndex` check the options that have `UNSHOWN` as their rule. */
const INDEX_RULES = { on: UNSHOWN, unique: UNSHOWN, each: UNSHOWN }

const checkOptions = checker<Options>('collection', {
  schema: SCHEMA,
  key: UNSHOWN,
  indexes: {
    expected: "an object such as { email: { on: 'email' } }",
    accepts: (value) => isRecord(value) && kindOf(value) === 'object',
  },
  expires: UNSHOWN,
})
