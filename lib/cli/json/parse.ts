import { MAX_VALUE_DEPTH } from '../../base/limits.js'
import { quote } from '../../errors.js'
import { checkBoxingFits, checkTableFits, FIRST_TABLE_GROWTH, HeapWatch } from './heap.js'
import { JsonError, UnfinishedJson } from './json-error.js'
import { checkSize, MAX_JSON_DEPTH } from './limits.js'
import { readNumber, type BigIntegers } from './numbers.js'
import { Char, isSpace } from './syntax.js'

export type JsonObject = Record<string, unknown>

const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y
const WORDS = Object.entries({ true: true, false: false, null: null })

/**
 * Like `JSON.parse`, which however rounds integers, lets a repeated member overwrite the first,
 * and shows neither to a reviver on Node 20.
 */
export function parseJson(text: string, bigIntegers?: BigIntegers): unknown {
  checkSize(text)
  return new Parser(text, bigIntegers).parse()
}

class Parser {
  readonly #text: string
  readonly #bigIntegers: BigIntegers | undefined
  readonly #heap = new HeapWatch()
  #at = 0

  constructor(text: string, bigIntegers: BigIntegers | undefined) {
    this.#text = text
    this.#bigIntegers = bigIntegers
  }

  parse(): unknown {
    const value = this.#value(0)
    if (this.#peek() !== Char.none) throw this.#expected('nothing more')
    return value
  }

  #value(depth: number): unknown {
    this.#heap.count()
    const first = this.#peek()
    if (first === Char.quote) return this.#string()
    if (first !== Char.openBrace && first !== Char.openBracket) return this.#scalar()
    if (depth === MAX_JSON_DEPTH) {
      throw new JsonError(`It is nested past the limit of ${MAX_VALUE_DEPTH} levels.`, this.#at)
    }
    this.#at++
    return first === Char.openBrace ? this.#object(depth + 1) : this.#array(depth + 1)
  }

  #object(depth: number): JsonObject {
    const object: JsonObject = {}
    if (this.#skip(Char.closeBrace)) return object
    let size = 0
    let nextGrowth = FIRST_TABLE_GROWTH
    do {
      if (++size === nextGrowth) {
        checkTableFits(size)
        nextGrowth *= 2
      }
      if (this.#peek() !== Char.quote) throw this.#expected('a name in double quotes')
      const start = this.#at
      const name = this.#string()
      if (Object.hasOwn(object, name)) {
        throw new JsonError(`An object has the member ${quote(name)} twice. Remove one.`, start)
      }
      if (!this.#skip(Char.colon)) throw this.#expected('":"')
      const value = this.#value(depth)
      if (name === '__proto__') defineMember(object, name, value)
      else object[name] = value
    } while (this.#skip(Char.comma))
    if (!this.#skip(Char.closeBrace)) throw this.#expected('"," or "}"')
    return object
  }

  #array(depth: number): unknown[] {
    const array: unknown[] = []
    if (this.#skip(Char.closeBracket)) return array
    let hasOnlyNumbers = true
    do {
      const value = this.#value(depth)
      if (hasOnlyNumbers && typeof value !== 'number') {
        checkBoxingFits(array as number[])
        hasOnlyNumbers = false
      }
      array.push(value)
    } while (this.#skip(Char.comma))
    if (!this.#skip(Char.closeBracket)) throw this.#expected('"," or "]"')
    return array
  }

  #string(): string {
    const text = this.#text
    const start = this.#at
    let hasEscapes = false
    for (let at = start + 1; at < text.length; at++) {
      const char = text.charCodeAt(at)
      if (char === Char.quote) {
        this.#at = at + 1
        return hasEscapes ? this.#unescape(start) : text.slice(start + 1, at)
      }
      if (char === Char.backslash) {
        hasEscapes = true
        at++
      } else if (char < Char.space) {
        throw new JsonError(`Invalid JSON: a string must have ${quote(text[at])} escaped.`, at)
      }
    }
    this.#at = text.length
    throw this.#expected('the closing quote of a string')
  }

  #unescape(start: number): string {
    try {
      return JSON.parse(this.#text.slice(start, this.#at)) as string
    } catch {
      const message = 'Invalid JSON: a string has a bad escape. Write a backslash as \\\\.'
      throw new JsonError(message, start)
    }
  }

  #scalar(): unknown {
    const start = (NUMBER.lastIndex = this.#at)
    if (NUMBER.test(this.#text)) {
      this.#at = NUMBER.lastIndex
      return readNumber(this.#text.slice(start, this.#at), start, this.#bigIntegers)
    }
    for (const [word, value] of WORDS) {
      if (!this.#text.startsWith(word, start)) continue
      this.#at += word.length
      return value
    }
    throw this.#expected('a value')
  }

  /** The next character that is not white space. */
  #peek(): number {
    for (; this.#at < this.#text.length; this.#at++) {
      const char = this.#text.charCodeAt(this.#at)
      if (!isSpace(char)) return char
    }
    return Char.none
  }

  #skip(char: number): boolean {
    if (this.#peek() !== char) return false
    this.#at++
    return true
  }

  #expected(what: string): JsonError {
    const rest = this.#text.slice(this.#at)
    return rest === ''
      ? new UnfinishedJson(`Invalid JSON: expected ${what}, but it ends.`, this.#at)
      : new JsonError(`Invalid JSON: expected ${what}, but found ${quote(rest, 20)}.`, this.#at)
  }
}

/** Assigning to `__proto__` would set the prototype. */
function defineMember(object: JsonObject, name: string, value: unknown): void {
  const attributes = { enumerable: true, writable: true, configurable: true }
  Object.defineProperty(object, name, { value, ...attributes })
}
