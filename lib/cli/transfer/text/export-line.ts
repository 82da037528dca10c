import { MiB } from '../../../base/limits.js'
import { codeOf } from '../../../errors.js'
import { entryToJson } from '../../json/tagged.js'
import { BadRecord, MAX_RECORD_BYTES, placeOfKey } from '../records.js'

/** The most bytes of UTF-8 for one unit of a string's length. */
const WIDEST_UNIT = 3

/** Never one that import would refuse. */
export function exportLine(key: Uint8Array, value: unknown): string {
  try {
    const line = entryToJson(key, value)
    const isShort = line.length * WIDEST_UNIT <= MAX_RECORD_BYTES
    if (isShort || Buffer.byteLength(line) <= MAX_RECORD_BYTES) return line
  } catch (error) {
    if (!(error instanceof RangeError) && codeOf(error) !== 'ERR_STRING_TOO_LONG') throw error
  }
  throw new BadRecord(
    placeOfKey(key),
    `As JSON, the value passes the limit of ${MAX_RECORD_BYTES / MiB} MiB for a line. ` +
      'Copy the store with pactdb backup.',
  )
}
