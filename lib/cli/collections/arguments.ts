// A collection's keys on the command line. They have types, and a shell has only text: it makes the
// same argument of 17 and "17". So an argument is either JSON, which says its own type, or bare. A
// bare one takes the type of the keys that are there, and is refused if they have several.
import { InvalidArgumentError } from 'commander'
import type { Source } from '../../collections/queries.js'
import { keyOf, type Key, type KeyRange, type Part } from '../../engine/index.js'
import { quote } from '../../errors.js'
import type { Tuples } from '../../indexing/layout.js'
import { EXIT, Failure } from '../failure.js'
import { InvalidInput } from '../json/errors.js'
import { fromTaggedJson } from '../json/tagged.js'
import { parseKey, type RangeFlags } from '../keys.js'
import { rethrowAsUsageError } from '../stores.js'
import { parseTime } from '../times.js'

const IS_JSON = /^[["{]/

/** For each type, how a bare argument is read. `undefined` means that it is not of that type. */
const BARE = {
  text: (text: string) => text,
  numbers: (text: string) => (/^-?\d/.test(text) ? fromTaggedJson(text) : undefined),
  bigints: (text: string) => (/^-?\d+$/.test(text) ? BigInt(text) : undefined),
  booleans: (text: string) => [true, false].find((value) => String(value) === text),
  dates: parseTime,
  bytes: (text: string) =>
    /^0x(?:[\da-f]{2})*$/i.test(text) ? parseKey(text, { hex: true }) : undefined,
}

/** Reads the keys and bounds that a user has given for a collection's records, or for one index. */
export class KeyArguments {
  readonly #source: Source
  readonly #tuples: Tuples

  constructor(source: Source, tuples: Tuples) {
    this.#source = source
    this.#tuples = tuples
  }

  /** The stored key that an argument names. */
  key(argument: string): Key {
    const parts = this.parts(argument)
    return asUsage(() => this.#tuples.keyFor(parts))
  }

  /** The range of the keys that meet the flags' bounds. */
  range({ prefix, gt, gte, lt, lte, startsWith }: RangeFlags): KeyRange {
    const parts = (argument?: string) => (argument === undefined ? argument : this.parts(argument))
    const after = { gt: parts(gt), gte: parts(gte) }
    const before = { lt: parts(lt), lte: parts(lte) }
    const bounds = { prefix: parts(prefix), ...after, ...before, startsWith }
    return asUsage(() => this.#tuples.range(bounds))
  }

  /** The values in an argument, which are not yet checked. */
  parts(argument: string): unknown[] {
    try {
      const value = IS_JSON.test(argument) ? fromTaggedJson(argument) : this.#readBare(argument)
      return Array.isArray(value) ? value : [value]
    } catch (cause) {
      if (!(cause instanceof InvalidInput || cause instanceof InvalidArgumentError)) throw cause
      const message = `${quote(argument)} is no key for ${this.#tuples.subject}. ${cause.message}`
      throw new Failure(EXIT.usage, message, { cause })
    }
  }

  /** Keys of one type lie together, so the first and the last show whether there are others. */
  #readBare(argument: string): unknown {
    const range = this.#tuples.range({ gt: [null] })
    const [first, last] = [false, true].map((reverse) => {
      const found = this.#source.cursor(range, reverse).next()
      return found ? typeOf(this.#tuples.partsOf(keyOf(found.bytes, found.at))[0]) : 'text'
    })
    const value = first === last ? BARE[first](argument) : undefined
    if (value !== undefined) return value
    throw new InvalidInput(
      `The field ${quote(this.#tuples.fields[0].path)} holds ` +
        `${first === last ? first : `both ${first} and ${last}`}. To say which type you mean, ` +
        `write a JSON array, such as '[17]' or '["17"]'.`,
    )
  }
}

function typeOf(part: Part): keyof typeof BARE {
  if (typeof part === 'string') return 'text'
  if (typeof part === 'number') return 'numbers'
  if (typeof part === 'bigint') return 'bigints'
  if (typeof part === 'boolean') return 'booleans'
  return part instanceof Date ? 'dates' : 'bytes'
}

/** Runs a check of the library's, whose `TypeError` is about the command line. */
export function asUsage<T>(check: () => T): T {
  try {
    return check()
  } catch (error) {
    rethrowAsUsageError(error)
  }
}
