// Parses JSON without losing data. `JSON.parse` rounds big integers and lets a repeated member
// overwrite the first, and on Node 20 it shows neither to a reviver. It also cannot be stopped when
// the heap runs low. So its result is used only where none of that can have happened.
//
// All other text goes to jsonc-parser, which reports each token with its offset. That covers big
// integers, repeated members, values that are large for the heap, and every syntax error.
import { createRequire } from 'node:module'
import type { JSONVisitor } from 'jsonc-parser'
import { MAX_VALUE_DEPTH } from '../../base/limits.js'
import { setField } from '../../base/plain-objects.js'
import { quote } from '../../errors.js'
import { InvalidInput, UnfinishedJson } from './errors.js'
import {
  checkBoxingFits,
  checkHeapRoom,
  checkTableFits,
  FIRST_TABLE_GROWTH,
  HeapWatch,
  isSmallForHeap,
} from './heap.js'
import { MAX_JSON_DEPTH, measureJson } from './limits.js'
import { readNumber, type BigIntegers } from './numbers.js'

/** A parsed object. A member named `__proto__` is an own property, like any other. */
export type JsonObject = Record<string, unknown>

/** The most heap that `JSON.parse` needs for a character of text, and for a value. */
const CHARACTER_BYTES = 2
const VALUE_BYTES = 96
/** jsonc-parser builds a string by concatenation, and V8 keeps a node for each step. */
const ESCAPE_BYTES = 64

const SCALAR = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y

const require = createRequire(import.meta.url)
let jsonc: typeof import('jsonc-parser') | undefined

/** Parses strict JSON, or throws an {@link InvalidInput}. */
export function parseJson(text: string, bigIntegers?: BigIntegers): unknown {
  const { values, members, depth, mostEscapes } = measureJson(text)
  const mostBytes = CHARACTER_BYTES * text.length + VALUE_BYTES * values
  if (depth <= MAX_JSON_DEPTH && isSmallForHeap(mostBytes)) {
    const value = tryNativeParse(text)
    if (value !== undefined && countExactMembers(value) === members) return value
  }
  checkHeapRoom(ESCAPE_BYTES * mostEscapes)
  jsonc ??= require('jsonc-parser') as typeof import('jsonc-parser')
  const builder = new ValueBuilder(text, bigIntegers)
  jsonc.visit(text, builder.visitor, { disallowComments: true })
  return builder.result
}

function tryNativeParse(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** Counts the members of all objects in a value. The count is NaN if a number may be rounded. */
function countExactMembers(value: unknown): number {
  if (typeof value === 'number') return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? 0 : NaN
  if (typeof value !== 'object' || value === null) return 0
  const parts: unknown[] = Array.isArray(value) ? value : Object.values(value)
  let count = Array.isArray(value) ? 0 : parts.length
  for (const part of parts) count += countExactMembers(part)
  return count
}

/** An array or an object whose closing bracket is still to come. */
type OpenContainer =
  | { readonly elements: unknown[]; hasOnlyNumbers: boolean }
  | { readonly members: JsonObject; name: string; size: number; nextGrowth: number }

/** What may come next in the text, in the words of an error message. */
type Expected =
  'a value' | 'a name in double quotes' | '":"' | '"," or "]"' | '"," or "}"' | 'nothing more'

/** Builds a value from jsonc-parser's events, and throws at the first fault. */
class ValueBuilder {
  result: unknown
  readonly #text: string
  readonly #bigIntegers: BigIntegers | undefined
  readonly #heap = new HeapWatch()
  /** The containers around the next token, outermost first. */
  readonly #open: OpenContainer[] = []
  #expected: Expected = 'a value'

  constructor(text: string, bigIntegers: BigIntegers | undefined) {
    this.#text = text
    this.#bigIntegers = bigIntegers
  }

  readonly visitor: JSONVisitor = {
    onArrayBegin: (offset) => this.#begin({ elements: [], hasOnlyNumbers: true }, offset),
    onObjectBegin: (offset) =>
      this.#begin({ members: {}, name: '', size: 0, nextGrowth: FIRST_TABLE_GROWTH }, offset),
    onArrayEnd: (offset) => this.#end(']', offset),
    onObjectEnd: (offset) => this.#end('}', offset),
    onObjectProperty: (name, offset) => this.#addName(name, offset),
    onLiteralValue: (value, offset, length) => this.#add(this.#literal(value, offset, length)),
    onSeparator: () => {
      this.#expected = this.#expected === '"," or "}"' ? 'a name in double quotes' : 'a value'
    },
    onError: (_, offset, length) => {
      throw this.#syntaxError(offset, length)
    },
  }

  #begin(container: OpenContainer, offset: number): void {
    if (this.#open.length === MAX_JSON_DEPTH) {
      throw new InvalidInput(`It is nested past the limit of ${MAX_VALUE_DEPTH} levels.`, offset)
    }
    this.#add('elements' in container ? container.elements : container.members)
    this.#open.push(container)
    this.#expected = 'elements' in container ? 'a value' : 'a name in double quotes'
  }

  #end(bracket: string, offset: number): void {
    // jsonc-parser also ends a container at the end of the text.
    if (this.#text[offset] !== bracket) throw this.#unexpected(offset)
    this.#open.pop()
    this.#expected = this.#afterValue()
  }

  #addName(name: string, offset: number): void {
    const object = this.#open.at(-1) as Extract<OpenContainer, { members: JsonObject }>
    if (Object.hasOwn(object.members, name)) {
      throw new InvalidInput(`An object has the member ${quote(name)} twice. Remove one.`, offset)
    }
    if (++object.size === object.nextGrowth) {
      checkTableFits(object.size)
      object.nextGrowth *= 2
    }
    object.name = name
    this.#expected = '":"'
  }

  #literal(value: unknown, offset: number, length: number): unknown {
    const isUnsafe = typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER
    const hasEscapes = typeof value === 'string' && value.length !== length - 2
    if (!isUnsafe && !hasEscapes) return value
    const literal = this.#text.slice(offset, offset + length)
    // `JSON.parse` gives a flat string, which frees the nodes that `ESCAPE_BYTES` tells of.
    return isUnsafe ? readNumber(literal, offset, this.#bigIntegers) : JSON.parse(literal)
  }

  #add(value: unknown): void {
    this.#heap.count()
    const container = this.#open.at(-1)
    if (container === undefined) {
      this.result = value
    } else if ('members' in container) {
      setField(container.members, container.name, value)
    } else {
      if (container.hasOnlyNumbers && typeof value !== 'number') {
        checkBoxingFits(container.elements as number[])
        container.hasOnlyNumbers = false
      }
      container.elements.push(value)
    }
    this.#expected = this.#afterValue()
  }

  #afterValue(): Expected {
    const container = this.#open.at(-1)
    if (container === undefined) return 'nothing more'
    return 'elements' in container ? '"," or "]"' : '"," or "}"'
  }

  /** Describes the fault in the token at `offset`. */
  #syntaxError(offset: number, length: number): InvalidInput {
    const isValue = this.#expected === 'a value'
    if (this.#text[offset] === '"' && (isValue || this.#expected === 'a name in double quotes')) {
      return this.#stringError(offset, offset + length)
    }
    // In a token such as `1.` or `nullx`, the fault lies after the part that is valid.
    SCALAR.lastIndex = offset
    if (!isValue || !SCALAR.test(this.#text)) return this.#unexpected(offset)
    return this.#unexpected(SCALAR.lastIndex, this.#afterValue())
  }

  #stringError(start: number, end: number): InvalidInput {
    const text = this.#text
    let at = start + 1
    // A line break ends the token, and so stands at `end`.
    for (; at <= end && at < text.length && text[at] !== '"'; at += text[at] === '\\' ? 2 : 1) {
      if (text[at] >= ' ') continue
      return new InvalidInput(`Invalid JSON: a string must have ${quote(text[at])} escaped.`, at)
    }
    if (at >= text.length) return this.#unexpected(text.length, 'the closing quote of a string')
    return new InvalidInput(
      'Invalid JSON: a string has a bad escape. Write a backslash as \\\\.',
      start,
    )
  }

  #unexpected(offset: number, expected: string = this.#expected): InvalidInput {
    const rest = this.#text.slice(offset)
    return rest === ''
      ? new UnfinishedJson(`Invalid JSON: expected ${expected}, but it ends.`, offset)
      : new InvalidInput(
          `Invalid JSON: expected ${expected}, but found ${quote(rest, 20)}.`,
          offset,
        )
  }
}
