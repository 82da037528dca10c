import { MARK_TO_PACK, UNPACKED_MARK } from './msgpack.js'

// msgpackr changes some values without a word. So it is only given what it keeps exactly, and the
// rest is escaped as `[mark, tag, parts]`, with a mark that no user's value can produce.

export const Tag = {
  /** Wraps a whole value that has escapes in it, so that others need no second pass. */
  root: 0,
  utf16: 1,
  object: 2,
  map: 3,
  set: 4,
  regExp: 5,
  arrayBuffer: 6,
  typedArray: 7,
} as const

/** A typed array is stored with its index here, so this list may only grow at its end. */
export const TYPED_ARRAYS = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as const

export function escape(tag: number, parts: unknown[]): unknown[] {
  return [MARK_TO_PACK, tag, parts]
}

/** msgpackr replaces a lone surrogate, and without its addon drops a leading byte-order mark. */
export function survivesPacking(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed()
}

export function isEscape(value: unknown): value is [unknown, number, unknown[]] {
  return Array.isArray(value) && value[0] === UNPACKED_MARK
}

/** Undoes every escape in a freshly unpacked value, in place where it can. */
export function revive(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return value
  if (isEscape(value)) return unescape(value[1], value[2].map(revive))
  if (Array.isArray(value)) return value.map(revive)
  const fields = value as Record<string, unknown>
  for (const name of Object.keys(fields)) fields[name] = revive(fields[name])
  return fields
}

function unescape(tag: number, parts: unknown[]): unknown {
  switch (tag) {
    case Tag.root:
      return parts[0]
    case Tag.utf16:
      return (parts[0] as Buffer).toString('utf16le')
    case Tag.object:
      return Object.fromEntries(pairs(parts))
    case Tag.map:
      return new Map(pairs(parts))
    case Tag.set:
      return new Set(parts)
    case Tag.regExp:
      return Object.assign(new RegExp(parts[0] as string, parts[1] as string), {
        lastIndex: parts[2],
      })
    case Tag.arrayBuffer:
      return toArrayBuffer(parts[0] as Buffer)
    case Tag.typedArray:
      return new TYPED_ARRAYS[parts[0] as number](toArrayBuffer(parts[1] as Buffer))
    default:
      throw new Error(`Unknown escape ${tag}`)
  }
}

function* pairs(parts: unknown[]): Generator<[unknown, unknown]> {
  for (let i = 0; i < parts.length; i += 2) yield [parts[i], parts[i + 1]]
}

function toArrayBuffer(bytes: Buffer): ArrayBuffer {
  const buffer = new ArrayBuffer(bytes.length)
  new Uint8Array(buffer).set(bytes)
  return buffer
}
