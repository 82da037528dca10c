import { AbstractSnapshot } from 'abstract-level'
import type { Engine, FrozenObjects } from '../../engine/index.js'
import { levelError } from './level-errors.js'

/** abstract-level's types leave out the constructor's parameter. */
const Snapshot = AbstractSnapshot as new (options: object) => AbstractSnapshot

/**
 * What `db.snapshot()` returns: the objects as of that call, for the option `snapshot` of reads.
 */
export class LevelSnapshot extends Snapshot {
  readonly #engine: Engine
  /** `undefined` once the snapshot is closed. */
  #objects: FrozenObjects | undefined

  constructor(engine: Engine, options: object) {
    super(options)
    this.#engine = engine
    this.#objects = engine.objects.snapshot()
  }

  /**
   * Returns the objects of a read's `snapshot` option, if it has one. Throws for a wrong snapshot.
   */
  static objectsOf(snapshot: unknown, engine: Engine): FrozenObjects | undefined {
    if (snapshot === undefined || snapshot === null) return undefined
    if (snapshot instanceof LevelSnapshot && snapshot.#objects === undefined) {
      throw levelError('LEVEL_SNAPSHOT_NOT_OPEN', 'The snapshot is closed. Take a new one.')
    }
    if (snapshot instanceof LevelSnapshot && snapshot.#engine === engine) return snapshot.#objects
    throw new TypeError('The option snapshot must be a snapshot of this database')
  }

  _close(): void {
    this.#objects?.release?.()
    this.#objects = undefined
  }
}
