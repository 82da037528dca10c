import { survivesPacking } from './escapes.js'

/** The field names of an object, in order. */
export type Shape = readonly string[]

export const MAX_SHAPES = 1024
const MAX_FIELDS = 64
const MAX_SHAPE_BYTES = 1024

/** Objects that are used as dictionaries seldom repeat, and should not use up the table. */
const SIGHTINGS_TO_SHARE = 4
const MAX_CANDIDATES = 1024

/** Names that msgpackr's records rename, or mistake for their own bookkeeping. */
const UNSAFE_NAMES = new Set(['__proto__', '__keys__', 'constructor', 'hasOwnProperty'])

interface TrieNode {
  readonly next: Map<string, TrieNode>
  shared: boolean
}

/**
 * The shapes that values refer to by number instead of repeating their field names. The table
 * belongs to one store and only grows. Its recovery manager saves each shape no later than the
 * first value that uses it.
 */
export class ShapeTable {
  readonly #shapes: Shape[] = []
  readonly #trie: TrieNode = { next: new Map(), shared: false }
  readonly #sightings = new Map<string, number>()
  readonly #onAdd: (shape: Shape) => void
  readonly #capacity: number

  constructor(onAdd: (shape: Shape) => void, capacity = MAX_SHAPES) {
    this.#onAdd = onAdd
    this.#capacity = capacity
  }

  get all(): readonly Shape[] {
    return this.#shapes
  }

  /** Whether the shape is in the table, which it joins once it has been seen often enough. */
  share(shape: Shape): boolean {
    if (this.#has(shape)) return true
    if (this.#shapes.length === this.#capacity || !this.#recurs(shape)) return false
    this.add(shape)
    return true
  }

  add(shape: Shape): void {
    this.#onAdd(shape)
    let node = this.#trie
    for (const name of shape) {
      const next = node.next.get(name) ?? { next: new Map(), shared: false }
      node.next.set(name, next)
      node = next
    }
    node.shared = true
    this.#shapes.push(shape)
  }

  #has(shape: Shape): boolean {
    let node: TrieNode | undefined = this.#trie
    for (let i = 0; i < shape.length && node !== undefined; i++) node = node.next.get(shape[i])
    return node?.shared === true
  }

  #recurs(shape: Shape): boolean {
    if (shape.length === 0 || shape.length > MAX_FIELDS || !shape.every(isSafeName)) return false
    const signature = JSON.stringify(shape)
    if (Buffer.byteLength(signature) > MAX_SHAPE_BYTES) return false
    const sightings = (this.#sightings.get(signature) ?? 0) + 1
    if (this.#sightings.size === MAX_CANDIDATES) this.#sightings.clear()
    this.#sightings.set(signature, sightings)
    return sightings >= SIGHTINGS_TO_SHARE
  }
}

function isSafeName(name: string): boolean {
  return name.length < MAX_SHAPE_BYTES && !UNSAFE_NAMES.has(name) && survivesPacking(name)
}
