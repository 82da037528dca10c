import { describeKey } from '../../codec/keys.js'
import type { Shape } from '../../codec/shapes.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { isDeletion } from '../../codec/version.js'
import { addNewShapes, type PreparedTransaction, type ShapesEntry } from '../entry.js'
import { intentionsOf, preparedOf, type StoredEntry } from '../files/entry-codec.js'
import type { Seal } from '../files/seal.js'
import type { IntentionsList } from '../intentions-list.js'
import {
  damageAt,
  unlessMalformed,
  type Damage,
  type EntryFinding,
  type Write,
} from './findings.js'

/** Decodes entries in the order of their writing, and learns the shapes from them. */
export class EntryDescriber {
  readonly #codec = new ValueCodec()

  /** A malformed value becomes an `undecodable` write. All else that is malformed throws. */
  describe(entry: StoredEntry): EntryFinding {
    switch (entry.kind) {
      case 'commit':
        return { kind: 'commit', writes: this.#writesOf(intentionsOf(entry)) }
      case 'prepare':
        return this.describePrepared(preparedOf(entry))
      case 'decide':
        return { ...entry, kind: 'decision' }
      case 'metadata':
        return { ...entry, kind: 'memo' }
      case 'shapes':
        return this.learnShapes(entry)
    }
  }

  describePrepared({
    id,
    since,
    participant,
    reads,
    intentions,
  }: PreparedTransaction): EntryFinding {
    const writes = this.#writesOf(intentions)
    return { kind: 'prepare', id, since, coordinator: participant?.coordinator, reads, writes }
  }

  /** Takes the seal's spare shapes, so that values can be shown though their own were lost. */
  learnSpareShapes(seal: Seal | undefined, storeId: Buffer | undefined): void {
    if (seal === undefined || storeId?.equals(seal.storeId) === false) return
    unlessMalformed(() => {
      const shapes = JSON.parse(seal.spareShapes.toString()) as Shape[]
      this.learnShapes({ kind: 'shapes', first: 0, shapes })
    })
  }

  /** Shapes that follow a lost one cannot have their numbers, and are left out of the table. */
  learnShapes(entry: ShapesEntry): ShapesEntry {
    addNewShapes(this.#codec.shapes, entry)
    return entry
  }

  #writesOf(intentions: IntentionsList): Write[] {
    return Array.from(intentions, ([key, version]): Write => {
      if (isDeletion(version.bytes, version.at)) return { kind: 'delete', key }
      const decode = (): Write => ({ kind: 'put', key, value: this.#codec.decode(version) })
      return unlessMalformed(decode) ?? { kind: 'undecodable', key }
    })
  }
}

/** Once for an entry, however many of its values cannot be decoded. */
export function damageIn(entry: EntryFinding, file: string, offset: number): Damage[] {
  const lost = 'writes' in entry && entry.writes.find(({ kind }) => kind === 'undecodable')
  if (!lost) return []
  return [damageAt(file, offset, `the value of ${describeKey(lost.key)} cannot be decoded`)]
}
