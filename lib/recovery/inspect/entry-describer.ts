import { describeKey } from '../../codec/keys.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { isDeletion } from '../../codec/version.js'
import { addNewShapes } from '../entry.js'
import { intentionsOf, preparedOf, type StoredEntry } from '../files/entry-codec.js'
import type { FileCipher } from '../files/keyring.js'
import { spareShapesOf, type Seal } from '../files/seal.js'
import type { IntentionsList } from '../intentions-list.js'
import type { StatusEntry } from '../shadow/status-map.js'
import {
  damageAt,
  unlessMalformed,
  type Damage,
  type EntryFinding,
  type Write,
} from './findings.js'

/**
 * Turns entries into findings, with their values decoded. It must see the entries oldest first,
 * because it learns from them the shapes that later values use.
 */
export class EntryDescriber {
  readonly #codec = new ValueCodec().opaque

  /**
   * A malformed value becomes an `undecodable` write. All else that is malformed throws. Positions
   * and settings give no finding, since `pactdb history` shows those.
   */
  describe(entry: StoredEntry | StatusEntry): EntryFinding | undefined {
    switch (entry.kind) {
      case 'commit':
        return { kind: 'commit', writes: this.#writesOf(intentionsOf(entry)) }
      case 'prepare': {
        const prepared = 'prepared' in entry ? entry.prepared : preparedOf(entry)
        const { id, since, participant, reads, intentions } = prepared
        const writes = this.#writesOf(intentions)
        return { kind: 'prepare', id, since, coordinator: participant?.coordinator, reads, writes }
      }
      case 'decide':
        return { ...entry, kind: 'decision' }
      case 'metadata':
        return { ...entry, kind: 'memo' }
      case 'shapes':
        addNewShapes(this.#codec.shapes, entry)
        return entry
      case 'position':
      case 'timeline':
      case 'settings':
        return undefined
    }
  }

  /** Takes the seal's spare shapes, so that values can be shown though their own were lost. */
  learnSpareShapes(
    seal: Seal | undefined,
    storeId: Buffer | undefined,
    cipher: FileCipher | undefined,
  ): void {
    if (seal === undefined || storeId?.equals(seal.storeId) === false) return
    unlessMalformed(() => {
      const shapes = spareShapesOf(seal, cipher)
      addNewShapes(this.#codec.shapes, { kind: 'shapes', first: 0, shapes })
    })
  }

  #writesOf(intentions: IntentionsList): Write[] {
    return Array.from(intentions, ([key, version]): Write => {
      if (isDeletion(version.bytes, version.at)) return { kind: 'delete', key }
      const decode = (): Write => ({ kind: 'put', key, value: this.#codec.decode(version) })
      return unlessMalformed(decode) ?? { kind: 'undecodable', key }
    })
  }
}

/**
 * Returns one finding of damage if any of an entry's values cannot be decoded, and otherwise none.
 */
export function damageIn(entry: EntryFinding, file: string, offset: number): Damage[] {
  const lost = 'writes' in entry && entry.writes.find(({ kind }) => kind === 'undecodable')
  if (!lost) return []
  return [damageAt(file, offset, `the value of ${describeKey(lost.key)} cannot be decoded`)]
}
