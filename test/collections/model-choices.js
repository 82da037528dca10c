// The random records, writes and queries of the model test. A seed draws on only a few key parts, so
// that its keys and values often meet, and its bounds often fall on them.
import { INDEXES, listOf } from './model-reference.js'

const bytes = (...numbers) => Buffer.from(numbers)

/** Each group has values whose encodings are close, or begin alike. */
const PARTS = [
  ['', 'a', 'a\0', 'a\0b', 'a\x01', 'ab', 'b'],
  ['é', 'éa', 'ÿ', '\uffff', '😀', '😀a'],
  [-Infinity, -10, -1, -0, 0, 5e-324, 0.5, 2, 10, 2 ** 53, Infinity],
  [-(2n ** 72n), -(2n ** 64n), -256n, -255n, -1n, 0n, 2n, 255n, 256n, 2n ** 64n - 1n, 2n ** 64n],
  [bytes(), bytes(0), bytes(0, 0), bytes(0, 255), bytes(97), bytes(255), new Uint8Array([97, 0])],
  [new Date(-1), new Date(0), new Date(2), new Date(8.64e15)],
  [null, null, false, true],
]
const BEGINNINGS = ['', 'a', 'a\0', 'é', '😀']

/** The code of the error that a user's own function throws. */
export const CHANGED_ITS_MIND = 'CHANGED_ITS_MIND'
export const changeOfMind = () =>
  Object.assign(new Error('The caller changed its mind'), { code: CHANGED_ITS_MIND })

/** A schema that refuses a record that `isBad`, and takes the field `junk` out of any other. */
export function schemaOf(isAsync) {
  const check = (record) => {
    const value = { ...record }
    delete value.junk
    return record.isBad ? { issues: [{ message: 'It is bad' }] } : { value }
  }
  const validate = isAsync ? async (record) => check(record) : check
  return { '~standard': { version: 1, vendor: 'model', validate } }
}

export class Choices {
  #random
  #parts

  constructor(random) {
    this.#random = random
    const groups = [PARTS[0], this.pick(PARTS), this.pick(PARTS), this.pick(PARTS)]
    this.#parts = this.several(6 + random(14), () => this.pick(this.pick(groups)))
    this.key = this.pick(['id', 'id', ['id'], ['shop', 'id'], ['shop', 'meta.id']])
  }

  pick(choices) {
    return choices[this.#random(choices.length)]
  }

  oneIn(count) {
    return this.#random(count) === 0
  }

  several(count, make) {
    return Array.from({ length: count }, make)
  }

  someOf(choices) {
    return choices.filter(() => this.oneIn(2))
  }

  part() {
    return this.pick(this.oneIn(20) ? this.pick(PARTS) : this.#parts)
  }

  /** A whole key or index value, which is often that of a record. */
  value(model, index) {
    const fields = this.#fieldsOf(index)
    const row = this.oneIn(3) ? undefined : this.pick(model.rows(index))
    const values = row?.values ?? listOf(fields).map(() => this.part())
    return Array.isArray(fields) ? values : values[0]
  }

  bounds(model, index) {
    const { length } = listOf(this.#fieldsOf(index))
    const leading = (count) => listOf(this.value(model, index)).slice(0, count)
    const bounds = {}
    if (this.oneIn(4)) bounds.prefix = leading(this.#random(length + 1))
    if (this.oneIn(6) && (bounds.prefix ?? []).length < length) {
      bounds.startsWith = this.pick(BEGINNINGS)
    }
    for (const name of ['gt', 'gte', 'lt', 'lte']) {
      if (!this.oneIn(6)) continue
      const parts = leading(this.oneIn(20) ? 0 : 1 + this.#random(length))
      bounds[name] = parts.length === 1 && this.oneIn(2) ? parts[0] : parts
    }
    return bounds
  }

  /** A write for `Model.outcomesOf`. One with a `refusal` fails with that code in any state. */
  write(model, hasSchema) {
    const kind = this.pick(['insert', 'insert', 'put', 'put', 'put', 'update', 'update', 'delete'])
    if (this.oneIn(25)) {
      const bounds = this.bounds(model)
      const isBounded = Object.keys(bounds).length > 0
      return { kind: 'deleteRange', bounds: isBounded ? bounds : { prefix: [this.part()] } }
    }
    const key = this.value(
      kind !== 'insert' && !this.oneIn(3) ? model : model.with({ records: [] }),
    )
    if (kind === 'delete') return { kind, key }
    const fields = this.#fields(model)
    const isBad = hasSchema && this.oneIn(15)
    const flaw = isBad ? { isBad } : this.oneIn(20) ? this.#keyFields([NaN, NaN]) : undefined
    const refusal = flaw && 'PACT_INVALID_VALUE'
    if (kind !== 'update') {
      return { kind, record: { ...fields, ...this.#keyFields(listOf(key)), ...flaw }, refusal }
    }
    const patch = { ...Object.fromEntries(this.someOf(Object.entries(fields))), ...flaw }
    patch.version = model.version
    return { kind, key, patch, refusal: this.oneIn(15) ? CHANGED_ITS_MIND : refusal }
  }

  #fieldsOf(index) {
    return index === undefined ? this.key : INDEXES[index].on
  }

  #keyFields(parts) {
    const fields = listOf(this.key).map((path, i) =>
      path === 'meta.id' ? ['meta', { id: parts[i] }] : [path, parts[i]],
    )
    return Object.fromEntries(fields)
  }

  /** Any of these may be missing, and now and then one does not fit its index. */
  #fields({ date, version, isMigrating, records, live }) {
    const part = () => (this.oneIn(80) ? this.pick([NaN, { not: 'a part' }]) : this.part())
    const parts = (most) => (this.oneIn(8) ? part() : this.several(this.#random(most + 1), part))
    const time = date + this.#random(6) - 1
    const fields = {
      code: part(),
      a: part(),
      b: part(),
      address: this.oneIn(6) ? this.pick([null, {}]) : { city: part() },
      tags: parts(3),
      aliases: parts(2),
      until: this.pick([null, null, time, new Date(time)]),
    }
    // A record that has just expired may not have been swept, and its unique values must be free.
    const expired = this.pick(records.filter((record) => !live.includes(record)))
    for (const name of ['code', 'a', 'b', 'aliases']) fields[name] = expired?.[name] ?? fields[name]
    const present = Object.entries(fields).filter(() => !this.oneIn(3))
    return { ...Object.fromEntries(present), version: isMigrating || this.oneIn(2) ? version : 0 }
  }
}
