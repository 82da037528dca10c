// Finds the fields that a schema changes each time that it runs, such as a price that it multiplies.
//
// `update` and `migrate` pass stored output through the schema again. That the schema then changes a
// field proves nothing, since the record may be older than the schema. A second run tells: a default
// or a change of case has nothing left to do, and a multiplication has.
import { isDeepStrictEqual } from 'node:util'
import { isRecord } from '../base/plain-objects.js'
import type { ValueCodec, Version } from '../engine/index.js'
import type { Binding } from './binding.js'
import type { Draft } from './records.js'

type Fields = Record<string, unknown>

/** What a user's `change` has made of a stored record. Make it before the schema sees the result. */
export class Revision {
  /** True if `change` has returned the record as it was. */
  readonly isUnchanged: boolean
  readonly #codec: ValueCodec
  readonly #stored: Fields
  /** The fields that `change` has left as they were. */
  readonly #untouched: string[]

  /** It decodes the record anew, since `change` may have altered the copy that it was given. */
  constructor(codec: ValueCodec, version: Version, changed: unknown) {
    const stored = codec.decode(version) as Fields
    const fields = isRecord(changed) ? Object.keys(changed) : []
    this.#codec = codec
    this.#stored = stored
    this.#untouched = fields.filter(
      (field) => Object.hasOwn(stored, field) && isSameIn(field, stored, changed as Fields),
    )
    const { length } = this.#untouched
    this.isUnchanged = length === fields.length && length === Object.keys(stored).length
  }

  /**
   * Warns if the schema has changed untouched fields in `draft`, and would change them again. It then
   * resolves with the record that has their stored values back. It never rejects.
   */
  async undoRepeats(binding: Binding, draft: Draft): Promise<Fields | undefined> {
    try {
      const once = this.#codec.decode(draft.version) as Fields
      const altered = this.#untouched.filter((field) => !isSameIn(field, this.#stored, once))
      if (altered.length === 0) return undefined
      const again = await binding.draft(this.#codec, this.#codec.decode(draft.version))
      const twice = this.#codec.decode(again.version) as Fields
      const repeated = altered.filter((field) => !isSameIn(field, once, twice))
      if (repeated.length === 0) return undefined
      binding.mistakes?.noteRepeatedTransform(repeated[0])
      return { ...once, ...Object.fromEntries(repeated.map((it) => [it, this.#stored[it]])) }
    } catch {
      // A schema that refuses its own output cannot transform it twice.
      return undefined
    }
  }
}

function isSameIn(field: string, a: Fields, b: Fields): boolean {
  return isDeepStrictEqual(a[field], b[field])
}
