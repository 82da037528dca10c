import { AbstractSnapshot } from 'abstract-level'
import type { FrozenObjects } from '../../engine/index.js'
import type { BareStore } from '../../store/bare-store.js'
import { levelError } from './level-errors.js'

/** abstract-level's types leave out the constructor's parameter. */
const Snapshot = AbstractSnapshot as new (options: object) => AbstractSnapshot

export class LevelSnapshot extends Snapshot {
  readonly #store: BareStore
  #objects: FrozenObjects | undefined

  constructor(store: BareStore, options: object) {
    super(options)
    this.#store = store
    this.#objects = store.objects.snapshot()
  }

  /** The objects of a read's `snapshot` option, if it has one. */
  static objectsOf(snapshot: unknown, store: BareStore): FrozenObjects | undefined {
    if (snapshot === undefined || snapshot === null) return undefined
    if (snapshot instanceof LevelSnapshot && snapshot.#objects === undefined) {
      throw levelError('LEVEL_SNAPSHOT_NOT_OPEN', 'The snapshot is closed. Take a new one.')
    }
    if (snapshot instanceof LevelSnapshot && snapshot.#store === store) return snapshot.#objects
    throw new TypeError('The option snapshot must be a snapshot of this database')
  }

  _close(): void {
    this.#objects?.release?.()
    this.#objects = undefined
  }
}
