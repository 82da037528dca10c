// What `collection.in(tx)` returns. Each operation is one step of the transaction, and each record
// of a `range` is one too. `api.ts` describes each method.
import { checkFunction, checkGetOptions } from '../api/check-options.js'
import { handled, rejected } from '../base/promises.js'
import type { Key, Step, StepBody, Steps } from '../engine/index.js'
import type { Page } from './api.js'
import type { Binding } from './binding.js'
import { byName, isLive, liveRecord, Walk, type AccessPath, type AccessPaths } from './queries.js'
import { refuseTransaction } from './stray-transaction.js'
import { deleteBody, deleteRangeBody, putBody, updateBody, type Change } from './writes.js'

/** The reads of any index, and of the records by their keys. */
class IndexInTransaction {
  readonly #steps: Steps
  readonly #path: AccessPath

  constructor(steps: Steps, path: AccessPath) {
    this.#steps = steps
    this.#path = path
  }

  /** Bad options throw at once. Each iteration of the result is a new scan. */
  range(options?: unknown, ...extra: unknown[]): AsyncIterable<unknown> {
    refuseTransaction([options, ...extra])
    const [steps, path] = [this.#steps, this.#path]
    const query = path.rangeQuery(options)
    return {
      async *[Symbol.asyncIterator]() {
        const step = steps.newStep()
        let walk: Walk | undefined
        const next = (): unknown => (walk ??= new Walk(step, path, query)).next()
        for (let left = query.limit; left > 0; left--) {
          const record = await steps.read(next, step)
          if (record === undefined) return
          yield record
        }
      },
    }
  }

  page(options: unknown, ...extra: unknown[]): Promise<Page<unknown>> {
    return read(this.#steps, () => {
      refuseTransaction([options, ...extra])
      const query = this.#path.pageQuery(options)
      let walk: Walk | undefined
      return (step) => (walk ??= new Walk(step, this.#path, query)).page(query.limit)
    })
  }

  count(bounds?: unknown, ...extra: unknown[]): Promise<number> {
    return read(this.#steps, () => {
      refuseTransaction([bounds, ...extra])
      const query = { range: this.#path.countRange(bounds), reverse: false }
      let walk: Walk | undefined
      return (step) => (walk ??= new Walk(step, this.#path, query)).count()
    })
  }
}

/** The reads of a unique index, and of the records by their keys. */
class UniqueIndexInTransaction extends IndexInTransaction {
  readonly #steps: Steps
  readonly #path: AccessPath

  constructor(steps: Steps, path: AccessPath) {
    super(steps, path)
    this.#steps = steps
    this.#path = path
  }

  get(value: unknown, options?: unknown, ...extra: unknown[]): Promise<unknown> {
    const path = this.#path
    return read(this.#steps, () => {
      refuseTransaction([options, ...extra])
      const forUpdate = checkGetOptions(options).forUpdate === true
      const key = path.keyFor(value)
      return (step) =>
        liveRecord(step, path.layoutIn(step), path.find(forUpdate ? locking(step) : step, key))
    })
  }
}

/** A collection's reads and writes. */
export class CollectionInTransaction extends UniqueIndexInTransaction {
  readonly #steps: Steps
  readonly #binding: Binding
  readonly #paths: AccessPaths
  #by: Readonly<Record<string, IndexInTransaction>> | undefined

  constructor(steps: Steps, binding: Binding, paths: AccessPaths) {
    super(steps, paths.records)
    this.#steps = steps
    this.#binding = binding
    this.#paths = paths
  }

  get by(): Readonly<Record<string, IndexInTransaction>> {
    return (this.#by ??= byName(this.#paths, (path, isUnique) =>
      isUnique
        ? new UniqueIndexInTransaction(this.#steps, path)
        : new IndexInTransaction(this.#steps, path),
    ))
  }

  has(key: unknown, ...extra: unknown[]): Promise<boolean> {
    return read(this.#steps, () => {
      refuseTransaction(extra)
      const encoded = this.#paths.records.keyFor(key)
      return (step) => isLive(step, this.#binding.layoutIn(step), step.get(encoded))
    })
  }

  insert(record: unknown, ...extra: unknown[]): Promise<unknown> {
    return this.#put(record, true, extra)
  }

  put(record: unknown, ...extra: unknown[]): Promise<unknown> {
    return this.#put(record, false, extra)
  }

  update(key: unknown, change: Change, ...extra: unknown[]): Promise<unknown> {
    return this.#steps.update(() => {
      refuseTransaction([change, ...extra])
      const encoded = this.#paths.records.keyFor(key)
      checkFunction(change, 'change')
      return updateBody(this.#binding, encoded, change)
    })
  }

  delete(key: unknown, ...extra: unknown[]): Promise<boolean> {
    return this.#steps.write(() => {
      refuseTransaction(extra)
      const encoded = this.#paths.records.keyFor(key)
      this.#steps.noteOverwrite(encoded)
      return deleteBody(this.#binding, encoded)
    })
  }

  deleteRange(bounds: unknown, ...extra: unknown[]): Promise<number> {
    return this.#steps.write(() => {
      refuseTransaction([bounds, ...extra])
      return deleteRangeBody(this.#binding, this.#paths.records.deletion(bounds))
    })
  }

  #put(record: unknown, mustBeNew: boolean, extra: unknown[]): Promise<unknown> {
    const [steps, binding] = [this.#steps, this.#binding]
    // An insert loses no update, since it refuses to replace a record.
    const onKey = mustBeNew ? undefined : (key: Key) => steps.noteOverwrite(key)
    return steps.write(() => {
      refuseTransaction(extra)
      return putBody(binding, binding.draft(steps.codec, record), mustBeNew, onKey)
    })
  }
}

/** Runs the body that `plan` makes of a user's arguments. A wrong one rejects, as for `tx.get`. */
function read<T>(steps: Steps, plan: () => StepBody<T>): Promise<T> {
  try {
    return steps.read(plan())
  } catch (error) {
    return handled(rejected(error))
  }
}

/** Reads through a step with write locks. */
function locking(step: Step): Pick<Step, 'get'> {
  return { get: (key) => step.getForUpdate(key) }
}
