// What `pactdb collections` prints. Programs read the summary's field names, so they must not change.
import type { Store } from '../../api/store.js'
import { Binding } from '../../collections/binding.js'
import { AccessPath, countCommitted } from '../../collections/queries.js'
import type { JobCounts } from '../../collections/queue/api.js'
import { countJobs } from '../../collections/queue/jobs.js'
import { EXPIRY_INDEX } from '../../engine/index.js'
import type { Definition, IndexDefinition } from '../../indexing/definition.js'
import { accessOf } from '../../store/access.js'
import { showText } from '../keys.js'
import { count } from '../output.js'
import { definitionsIn, migrationsIn, sourceOf, type Migration } from './saved-collection.js'

const INDEX_STATES = { readable: 'ready', 'write-only': 'building', dropping: 'dropping' } as const

/** One collection or queue. One that is being dropped has only the first three fields. */
export interface Summary {
  readonly name: string
  readonly type: 'collection' | 'queue'
  readonly state: 'ready' | 'dropping'
  readonly records?: number
  readonly key?: readonly string[]
  readonly expires?: string | undefined
  readonly indexes?: readonly IndexSummary[]
  readonly migrations?: readonly Migration[]
  readonly jobs?: JobCounts
}

interface IndexSummary extends Omit<IndexDefinition, 'state'> {
  readonly state: (typeof INDEX_STATES)[IndexDefinition['state']]
}

/** Summarizes a store's collections and queues, in the order of their names. */
export function summarize(db: Store): Summary[] {
  const source = sourceOf(db)
  const objects = accessOf(db).objects()
  return definitionsIn(source).map((definition): Summary => {
    const { name, key, expires, isQueue, state } = definition
    const type = isQueue ? 'queue' : 'collection'
    if (state === 'dropping') return { name, type, state }
    const binding = new Binding(definition, undefined)
    if (isQueue) {
      const jobs = countJobs(objects, binding.layout.indexes[0], source.date)
      return { name, type, state: 'ready', jobs }
    }
    const path = new AccessPath(binding)
    const records = countCommitted(source, objects, path, path.tuples.range())
    const [indexes, migrations] = [indexesOf(definition), migrationsIn(source, name)]
    return { name, type, state: 'ready', records, key, expires, indexes, migrations }
  })
}

function indexesOf({ indexes }: Definition): IndexSummary[] {
  return indexes
    .filter(({ name }) => name !== EXPIRY_INDEX)
    .map((index) => ({ ...index, state: INDEX_STATES[index.state] }))
}

/** Yields a headline, and then a line for each part of the definition. */
export function* summaryToLines(summary: Summary): Generator<string> {
  const { name, type, key, expires, indexes = [], migrations = [] } = summary
  yield `${type} ${showText(name)}: ${contentsOf(summary)}`
  if (key !== undefined) yield `    key        ${showFields(key)}`
  if (expires !== undefined) yield `    expires    ${showText(expires)}`
  for (const { name, on, unique, each, state } of indexes) {
    const marks = [unique && 'unique', each && 'each', state !== 'ready' && state].filter(Boolean)
    const rest = marks.length === 0 ? '' : ` (${marks.join(', ')})`
    yield `    index      ${showText(name)} on ${showFields(on)}${rest}`
  }
  for (const { name, done } of migrations) {
    yield `    migration  ${showText(name)} (${done ? 'done' : 'not finished'})`
  }
}

function contentsOf({ records, jobs }: Summary): string {
  if (records !== undefined) return count(records, 'record')
  if (jobs === undefined) return 'being dropped'
  const states = ['waiting', 'delayed', 'running', 'failed'] as const
  return states.map((state) => `${jobs[state].toLocaleString('en-US')} ${state}`).join(', ')
}

function showFields(fields: readonly string[]): string {
  return fields.map(showText).join(', ')
}
