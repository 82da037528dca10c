// What the contract says of a collection, as filters and sorts over a plain array. It imports nothing
// from the product, and compares values as they are, with no encoding.

/** The indexes that a story may build. */
export const INDEXES = {
  code: { on: 'code', unique: true },
  pair: { on: ['a', 'b'], unique: true },
  alias: { on: 'aliases', unique: true, each: true },
  recent: { on: ['a', 'b'] },
  city: { on: 'address.city' },
  tag: { on: 'tags', each: true },
  cross: { on: ['tags', 'aliases'], each: true },
  version: { on: 'version' },
}

const TYPES_IN_ORDER = ['null', 'bytes', 'string', 'bigint', 'number', 'boolean', 'date']

function typeOf(value) {
  if (value === null) return 'null'
  if (value instanceof Uint8Array) return 'bytes'
  return value instanceof Date ? 'date' : typeof value
}

const isPart = (value) => TYPES_IN_ORDER.includes(typeOf(value)) && !Number.isNaN(value)
const compareNumbers = (a, b) => (a < b ? -1 : a > b ? 1 : 0)
const codePointsOf = (text) => Array.from(text, (character) => character.codePointAt(0))

function compareLists(a, b, compare) {
  for (let i = 0; i < a.length && i < b.length; i++) {
    const order = compare(a[i], b[i])
    if (order !== 0) return order
  }
  return a.length - b.length
}

function compareParts(a, b) {
  const type = typeOf(a)
  if (type !== typeOf(b)) return TYPES_IN_ORDER.indexOf(type) - TYPES_IN_ORDER.indexOf(typeOf(b))
  if (type === 'string') return compareLists(codePointsOf(a), codePointsOf(b), compareNumbers)
  return type === 'bytes' ? compareLists(a, b, compareNumbers) : compareNumbers(a, b)
}

/** Compares two arrays of key parts. */
export const compareTuples = (a, b) => compareLists(a, b, compareParts)

/** A key, a bound or a list of fields may be given with or without its array. */
export const listOf = (given) => (Array.isArray(given) ? given : [given])

const isSame = (a, b) => compareTuples(a, b) === 0
const fieldOf = (record, path) => path.split('.').reduce((value, name) => value?.[name], record)

/** True if the values meet all of the bounds. */
export function isWithin(values, { prefix = [], startsWith, gt, gte, lt, lte }) {
  const against = (bound) => compareTuples(values.slice(0, listOf(bound).length), listOf(bound))
  const next = values[prefix.length]
  return (
    against(prefix) === 0 &&
    (startsWith === undefined || (typeof next === 'string' && next.startsWith(startsWith))) &&
    (gt === undefined || against(gt) > 0) &&
    (gte === undefined || against(gte) >= 0) &&
    (lt === undefined || against(lt) < 0) &&
    (lte === undefined || against(lte) <= 0)
  )
}

/** Text that is the same for equal values, and only for those. */
export function show(value) {
  const type = typeOf(value)
  if (type === 'bytes') return `<${value.join(' ')}>`
  if (type === 'date') return `Date(${value.getTime()})`
  if (type === 'string') return JSON.stringify(value)
  if (type === 'bigint') return `${value}n`
  if (type !== 'object') return String(value)
  if (Array.isArray(value)) return `[${value.map(show).join(', ')}]`
  const names = Object.keys(value).sort()
  return `{ ${names.map((name) => `${name}: ${show(value[name])}`).join(', ')} }`
}

/** What each field of an index has in a record: no value, one, or the elements of an array. */
function choicesOf(record, name) {
  const { on, each } = INDEXES[name]
  return listOf(on).map((path) => {
    const value = fieldOf(record, path)
    return value === undefined ? [] : each ? listOf(value) : [value]
  })
}

/** The distinct tuples that a record has in an index. */
function valuesOf(record, name) {
  const all = choicesOf(record, name).reduce(
    (heads, parts) => heads.flatMap((head) => parts.map((part) => [...head, part])),
    [[]],
  )
  return all.filter((tuple, i) => all.findIndex((other) => isSame(tuple, other)) === i)
}

/** One state of a collection. It never changes. */
export class Model {
  /** The option `key`. */
  key
  /** Expired records may be among these, and count for nothing. */
  records = []
  date = 0
  /** The indexes that are saved and readable. */
  kept = []
  /** Indexes whose build or drop is under way or was cut short, which may refuse a write or not. */
  unsure = []
  /** The `version` that the latest migration gives to each record. */
  version = 0
  /** True until that migration is done. Any record may or may not have been through it. */
  isMigrating = false

  with(changes) {
    return Object.assign(new Model(), this, changes)
  }

  /** The state in which these indexes are 'kept', 'unsure' or 'absent'. */
  withIndexes(names, state) {
    const listFor = (list) => [
      ...this[list].filter((name) => !names.includes(name)),
      ...(list === state ? names : []),
    ]
    return this.with({ kept: listFor('kept'), unsure: listFor('unsure') })
  }

  get live() {
    return this.records.filter(({ until }) => !(Number(until ?? Infinity) <= this.date))
  }

  keyOf(record) {
    return listOf(this.key).map((path) => fieldOf(record, path))
  }

  /** Shows a result, and hides what an unfinished migration leaves open. */
  show(result) {
    const text = show(result)
    return this.isMigrating ? text.replaceAll(/version: \d+/g, 'version: ?') : text
  }

  /** The rows that a query gives, by key or through an index. A row's `place` is what it sorts by. */
  rows(index, options = {}) {
    const rows = this.live
      .flatMap((record) => {
        const key = this.keyOf(record)
        const tuples = index === undefined ? [key] : valuesOf(record, index)
        return tuples.map((values) => ({ record, values, place: [...values, ...key] }))
      })
      .filter(({ values }) => isWithin(values, options))
      .sort((a, b) => compareTuples(a.place, b.place))
    return options.reverse ? rows.reverse() : rows
  }

  range(index, options = {}) {
    return this.rows(index, options)
      .slice(0, options.limit)
      .map(({ record }) => record)
  }

  /** `null` may repeat in a unique index, so it leads to no record. */
  get(index, value) {
    if (index !== undefined && listOf(value).includes(null)) return undefined
    return this.range(index, { prefix: listOf(value) })[0]
  }

  /** The codes with which these indexes refuse a record, beside the other live ones. */
  refusalsOf(record, names) {
    const others = this.live.filter((other) => !isSame(this.keyOf(other), this.keyOf(record)))
    return names.flatMap((name) => {
      if (!choicesOf(record, name).flat().every(isPart)) return ['PACT_INVALID_VALUE']
      if (!INDEXES[name].unique) return []
      const taken = others.flatMap((other) => valuesOf(other, name))
      const isTaken = (values) =>
        !values.includes(null) && taken.some((it) => it.every(isPart) && isSame(it, values))
      return valuesOf(record, name).some(isTaken) ? ['PACT_CONSTRAINT'] : []
    })
  }

  /** The codes with which a build of these indexes may fail. */
  refusals(names) {
    return this.live.flatMap((record) => this.refusalsOf(record, names))
  }

  /** Each way in which a write may end: `{ value, model }`, or `{ code, model }` if it is refused. */
  outcomesOf({ kind, record, key, patch, bounds, refusal }) {
    const without = (bounds) => this.live.filter((it) => !isWithin(this.keyOf(it), bounds))
    const refused = (code) => ({ code, model: this })
    if (kind === 'delete' || kind === 'deleteRange') {
      const records = without(bounds ?? { prefix: listOf(key) })
      const count = this.live.length - records.length
      const done = { value: kind === 'delete' ? count > 0 : count, model: this.with({ records }) }
      // Whether such a bound is refused also depends on the expired records that are not yet swept.
      return bounds && this.#hasStrangeType(bounds) ? [done, refused('PACT_INVALID_KEY')] : [done]
    }
    if (kind === 'update') {
      const old = this.get(undefined, key)
      if (old === undefined) return [{ value: undefined, model: this }]
      record = { ...old, ...patch }
    }
    if (refusal !== undefined) return [refused(refusal)]

    const others = without({ prefix: this.keyOf(record) })
    const sure = this.refusalsOf(record, this.kept)
    if (kind === 'insert' && others.length < this.live.length) sure.push('PACT_CONSTRAINT')
    const outcomes = [...new Set([...sure, ...this.refusalsOf(record, this.unsure)])].map(refused)
    if (sure.length > 0) return outcomes
    return [...outcomes, { value: record, model: this.with({ records: [...others, record] }) }]
  }

  /** The state after a write that ended in this way, or `undefined` if it must not. */
  after(write, { value, code }) {
    const isIt = (outcome) => outcome.code === code && show(outcome.value) === show(value)
    return this.outcomesOf(write).find(isIt)?.model
  }

  /**
   * The states that writes in transactions of their own can lead to. Only those of one key keep their
   * order. With `endings`, all have ended in those ways. Without, any may be yet to happen.
   */
  afterAnyOrder(writes, endings, left = [...writes.keys()]) {
    const states = endings === undefined || left.length === 0 ? [this] : []
    for (const i of left) {
      if (left.some((j) => j < i && this.#shareKey(writes[j], writes[i]))) continue
      const rest = left.filter((j) => j !== i)
      const next = endings
        ? [this.after(writes[i], endings[i])]
        : this.outcomesOf(writes[i]).map(({ model }) => model)
      for (const model of new Set(next)) {
        states.push(...(model?.afterAnyOrder(writes, endings, rest) ?? []))
      }
    }
    return states
  }

  /** True if a bound has a type that no live key has in that place. */
  #hasStrangeType({ gt, gte, lt, lte }) {
    const isStrange = (part, i) =>
      !this.live.some((it) => typeOf(this.keyOf(it)[i]) === typeOf(part))
    return [gt, gte, lt, lte].some((bound) => bound !== undefined && listOf(bound).some(isStrange))
  }

  #shareKey(a, b) {
    if (a.refusal !== undefined || b.refusal !== undefined) return false
    if (a.bounds) return b.bounds === undefined && this.#shareKey(b, a)
    const keyIn = ({ record, key }) => (record ? this.keyOf(record) : listOf(key))
    return isWithin(keyIn(a), b.bounds ?? { prefix: keyIn(b) })
  }
}
