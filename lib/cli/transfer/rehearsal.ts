import { encodeKey, ValueCodec, type Key } from '../../engine/index.js'
import { DuplicateKey, type DuplicateOptions } from './duplicates.js'
import { FIRST_BATCH } from './loader.js'
import { blameRecord, type InputRecord } from './records.js'
import { describeCollision } from './text/document-key.js'

/**
 * Reads at least a first batch, and refuses all that a new store would, so that none is made for
 * input that fails there. Resolves with the records that it took.
 */
export async function rehearse(
  nextGroup: () => Promise<Iterable<InputRecord> | undefined>,
  { onDuplicate, key: field }: DuplicateOptions,
): Promise<InputRecord[]> {
  const codec = new ValueCodec()
  const byKey = new Map<Key, InputRecord>()
  const records: InputRecord[] = []
  for (let bytes = 0; records.length < FIRST_BATCH.records && bytes < FIRST_BATCH.bytes;) {
    const group = await nextGroup()
    if (group === undefined) break
    for (const record of group) {
      try {
        const [given, value] = record.read()
        const key = encodeKey(given)
        const earlier = byKey.get(key)
        if (onDuplicate === 'error' && earlier !== undefined) {
          const collision =
            field === undefined ? undefined : describeCollision(earlier.read()[1], value, field)
          throw new DuplicateKey(record, key, 'input', collision)
        }
        byKey.set(key, record)
        codec.encode(key, value)
      } catch (error) {
        throw blameRecord(record, error)
      }
      records.push(record)
      bytes += record.size
    }
  }
  return records
}
