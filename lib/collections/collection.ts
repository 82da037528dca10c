// The collection that users hold. `api.ts` describes each method.
import { AFTER, checkFunction, plainChecker, SIGNAL } from '../api/check-options.js'
import type { ChangeIterator, ChangesOptions } from '../api/history.js'
import { isPromiseLike, rejected } from '../base/promises.js'
import { readOnly, type Key, type Steps } from '../engine/index.js'
import type { StoreAccess } from '../store/access.js'
import { followRange } from '../store/watcher.js'
import type { Binding } from './binding.js'
import { CollectionInTransaction } from './in-transaction.js'
import { asOf, latestOf, PlainReader } from './plain-reads.js'
import { AccessPath, type AccessPaths } from './queries.js'
import { refuseTransaction } from './stray-transaction.js'
import { WriteOrder, type OrderedWrite, type Target } from './write-order.js'
import { deleteBody, deleteRangeBody, putBody, updateBody, type Change } from './writes.js'

/** What a user's options say beyond the saved definition. */
export interface CollectionUse {
  /** True if keys are arrays even with one field. */
  readonly keyIsArray: boolean
  /** The indexes that `by` has. */
  readonly indexes: readonly string[]
}

/** The methods of a collection that work in batches. */
export interface Upkeep {
  migrate(name: string, change: Change): Promise<void>
  dropIndex(name: string): Promise<void>
  drop(): Promise<void>
}

const checkWatchOptions = plainChecker<Pick<ChangesOptions, 'after' | 'signal'>>('watch', {
  after: AFTER,
  signal: SIGNAL,
})

/** The order of each collection's writes, which all calls of `collection()` for it share. */
const writeOrders = new WeakMap<StoreAccess, Map<string, WriteOrder>>()

/** An open collection. Its reads are of the latest commits, and each write is a transaction. */
export class StoreCollection extends PlainReader {
  readonly #access: StoreAccess
  readonly #binding: Binding
  readonly #paths: AccessPaths
  readonly #keyIsArray: boolean
  readonly #upkeep: Upkeep
  readonly #order: WriteOrder

  constructor(access: StoreAccess, binding: Binding, use: CollectionUse, upkeep: Upkeep) {
    const { definition } = binding.layout
    const indexes = binding.layout.indexes.filter((it) => use.indexes.includes(it.definition.name))
    const paths = {
      records: new AccessPath(binding),
      indexes: indexes.map((index) => new AccessPath(binding, index)),
    }
    super(latestOf(access), paths)
    this.#access = access
    this.#binding = binding
    this.#paths = paths
    this.#keyIsArray = use.keyIsArray
    this.#upkeep = upkeep
    const orders = writeOrders.get(access) ?? new Map<string, WriteOrder>()
    this.#order = orders.get(definition.name) ?? new WriteOrder()
    writeOrders.set(access, orders.set(definition.name, this.#order))
  }

  in(tx: unknown): CollectionInTransaction {
    return new CollectionInTransaction(this.#access.stepsOf(tx), this.#binding, this.#paths)
  }

  at(snapshot: unknown): PlainReader {
    return new PlainReader(asOf(this.#access.snapshotOf(snapshot)), this.#paths)
  }

  insert(record: unknown, ...extra: unknown[]): Promise<unknown> {
    return this.#put(record, true, extra)
  }

  put(record: unknown, ...extra: unknown[]): Promise<unknown> {
    return this.#put(record, false, extra)
  }

  update(key: unknown, change: Change, ...extra: unknown[]): Promise<unknown> {
    return this.#write(() => {
      refuseTransaction([change, ...extra])
      const encoded = this.#paths.records.keyFor(key)
      checkFunction(change, 'change')
      const { clock, lockTimeout } = this.#access.engine
      return {
        target: encoded,
        attempt: (steps, write) => {
          const body = updateBody(this.#binding, encoded, (record) => {
            const changed = change(record)
            if (!isPromiseLike(changed)) return changed
            const changing = Promise.resolve(changed)
            write.limit(changing, clock, lockTimeout)
            return changing
          })
          return steps.update(() => write.inTurn(body))
        },
      }
    })
  }

  delete(key: unknown, ...extra: unknown[]): Promise<boolean> {
    return this.#write(() => {
      refuseTransaction(extra)
      const target = this.#paths.records.keyFor(key)
      const body = deleteBody(this.#binding, target)
      return { target, attempt: (steps, write) => steps.write(() => write.inTurn(body)) }
    })
  }

  deleteRange(bounds: unknown, ...extra: unknown[]): Promise<number> {
    return this.#write(() => {
      refuseTransaction([bounds, ...extra])
      const deletion = this.#paths.records.deletion(bounds)
      return {
        target: deletion.range,
        attempt: (steps, write) =>
          steps.write(() => write.inTurn(deleteRangeBody(this.#binding, deletion))),
      }
    })
  }

  watch(options?: unknown, ...extra: unknown[]): ChangeIterator<unknown, unknown> {
    const access = this.#access
    access.checkOpen()
    refuseTransaction([options, ...extra])
    const checked = checkWatchOptions(options)
    const { records } = this.#binding.layoutIn(access.objects())
    const decode = (key: Key): unknown => {
      const parts = records.partsOf(key)
      return this.#keyIsArray ? parts : parts[0]
    }
    return followRange(access.feed, records.range(), checked, decode)
  }

  async migrate(name: string, change: Change, ...extra: unknown[]): Promise<void> {
    refuseTransaction(extra)
    return this.#upkeep.migrate(name, change)
  }

  async dropIndex(name: string, ...extra: unknown[]): Promise<void> {
    refuseTransaction(extra)
    return this.#upkeep.dropIndex(name)
  }

  async drop(...extra: unknown[]): Promise<void> {
    refuseTransaction(extra)
    return this.#upkeep.drop()
  }

  #put(record: unknown, mustBeNew: boolean, extra: unknown[]): Promise<unknown> {
    return this.#write(() => {
      refuseTransaction(extra)
      const draft = this.#binding.draft(this.#access.engine.codec, record)
      const body = putBody(this.#binding, draft, mustBeNew)
      return {
        target: isPromiseLike(draft)
          ? draft.then(
              ({ key }) => key,
              () => undefined,
            )
          : draft.key,
        attempt: (steps, write) => steps.write(() => write.inTurn(body)),
      }
    })
  }

  /** Runs the write that `plan` makes of a user's arguments, in order, as a transaction of its own. */
  #write<T>(plan: () => LoneWrite<T>): Promise<T> {
    try {
      this.#access.checkOpen()
      // `PACT_READ_ONLY` takes precedence over an error in the arguments.
      if (this.#access.engine.isReadOnly) throw readOnly()
      const { target, attempt } = plan()
      const write = this.#order.add(target)
      const work = (steps: Steps): Promise<T> => {
        steps.onQueued(write.end)
        return attempt(steps, write)
      }
      return write.endWith(this.#access.transaction(work))
    } catch (error) {
      return rejected(error)
    }
  }
}

/** A write on the collection itself. */
interface LoneWrite<T> {
  readonly target: Target | PromiseLike<Target>
  /** The work of one attempt of its transaction. */
  readonly attempt: (steps: Steps, write: OrderedWrite) => Promise<T>
}
