import { describeKey } from '../../codec/keys.js'
import type { Shape } from '../../codec/shapes.js'
import type { ValueCodec } from '../../codec/value-codec.js'
import { isDeletion } from '../../codec/version.js'
import type { PreparedTransaction } from '../entry.js'
import { Status, type ShapesEntry, type StoredEntry } from '../files/entry-codec.js'
import type { Seal } from '../files/seal.js'
import type { IntentionsList } from '../intentions-list.js'
import { damageAt, type Damage, type DecodedEntry, type Write } from './findings.js'
import { unlessMalformed } from './malformed.js'

/** Decodes entries in the order of their writing, and learns the shapes from them. */
export class EntryDecoder {
  readonly #codec: ValueCodec

  constructor(codec: ValueCodec) {
    this.#codec = codec
  }

  /** A malformed value becomes an `undecodable` write. All else that is malformed throws. */
  decode(entry: StoredEntry): DecodedEntry {
    switch (entry.status) {
      case Status.committedLocally:
        return { kind: 'commit', writes: this.#writesOf(entry.intentions()) }
      case Status.prepared:
        return this.prepared(entry.prepared())
      case Status.committed:
        return { kind: 'decision', id: entry.id(), outcome: 'committed' }
      case Status.aborted:
        return { kind: 'decision', id: entry.id(), outcome: 'aborted' }
      case Status.memo:
        return { ...entry.memo(), kind: 'memo' }
      case Status.shapes:
        return this.learn(entry.shapes())
      default:
        throw new Error(`an entry has the unknown status ${entry.status}`)
    }
  }

  prepared({ id, since, participant, reads, intentions }: PreparedTransaction): DecodedEntry {
    const writes = this.#writesOf(intentions)
    return { kind: 'prepare', id, since, coordinator: participant?.coordinator, reads, writes }
  }

  /** Takes the seal's spare shapes, so that values can be shown though their own were lost. */
  learnSpares(seal: Seal | undefined, storeId: Buffer | undefined): void {
    if (seal === undefined || storeId?.equals(seal.storeId) === false) return
    unlessMalformed(() => {
      const shapes = JSON.parse(seal.spareShapes.toString()) as Shape[]
      this.learn({ kind: 'shapes', first: 0, shapes })
    })
  }

  /** Shapes that follow a lost one cannot have their numbers, and are left out of the table. */
  learn(entry: ShapesEntry): ShapesEntry {
    const table = this.#codec.shapes
    const known = table.all.length - entry.first
    if (known >= 0) for (const shape of entry.shapes.slice(known)) table.add(shape)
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
export function damageIn(entry: DecodedEntry, file: string, offset: number): Damage[] {
  const lost = 'writes' in entry && entry.writes.find(({ kind }) => kind === 'undecodable')
  if (!lost) return []
  return [damageAt(file, offset, `the value of ${describeKey(lost.key)} cannot be decoded`)]
}
