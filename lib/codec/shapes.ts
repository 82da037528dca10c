/** The field names of an object, in order. */
export type Shape = readonly string[]

export const MAX_SHAPES = 1024
const MAX_FIELDS = 64
const MAX_SHAPE_BYTES = 1024

/**
 * A shape joins the table once it has been seen this often. Objects that are used as dictionaries
 * seldom repeat a shape, and should not use up the table.
 */
const SIGHTINGS_TO_SHARE = 4
const MAX_CANDIDATES = 1024

interface TrieNode {
  readonly next: Map<string, TrieNode>
  number: number | undefined
}

/**
 * The shapes that values refer to by number instead of repeating their field names. The table
 * belongs to one store and only grows. Its recovery manager saves each shape no later than the
 * first value that uses it.
 */
export class ShapeTable {
  /** Hears of each sighting of a shape that would be added, were it not for the table's capacity. */
  onRefused: ((shape: Shape) => void) | undefined
  readonly #shapes: Shape[] = []
  readonly #trie = newNode()
  readonly #sightings = new Map<string, number>()
  readonly #capacity: number
  /** The number that was last looked up, which is very often the next one too. */
  #last = 0

  constructor(capacity = MAX_SHAPES) {
    this.#capacity = capacity
  }

  get all(): readonly Shape[] {
    return this.#shapes
  }

  /**
   * Returns the shape's number, or `undefined` if it is not in the table. A shape that keeps coming
   * is added.
   */
  numberOf(shape: Shape): number | undefined {
    if (this.#shapes.length > 0 && isSame(shape, this.#shapes[this.#last])) return this.#last
    const known = this.#find(shape)
    if (known !== undefined) return (this.#last = known)
    if (this.#shapes.length >= this.#capacity) {
      const mayBeAddedElsewhere = this.onRefused !== undefined && this.#shapes.length < MAX_SHAPES
      if (mayBeAddedElsewhere && this.#recurs(shape)) this.onRefused?.(shape)
      return undefined
    }
    if (!this.#recurs(shape)) return undefined
    this.add(shape)
    return this.#shapes.length - 1
  }

  /** Adds a shape that keeps coming in another process, unless `numberOf` would never add it. */
  accept(shape: Shape): void {
    const fits = isShareable(shape) && Buffer.byteLength(JSON.stringify(shape)) <= MAX_SHAPE_BYTES
    const hasRoom = this.#shapes.length < this.#capacity
    if (fits && hasRoom && this.#find(shape) === undefined) this.add(shape)
  }

  add(shape: Shape): void {
    if (!isShareable(shape)) throw new Error('a shape is malformed')
    let node = this.#trie
    for (const name of shape) {
      const next = node.next.get(name) ?? newNode()
      node.next.set(name, next)
      node = next
    }
    node.number = this.#shapes.push(shape) - 1
  }

  #find(shape: Shape): number | undefined {
    let node: TrieNode | undefined = this.#trie
    for (let i = 0; i < shape.length && node !== undefined; i++) node = node.next.get(shape[i])
    return node?.number
  }

  #recurs(shape: Shape): boolean {
    if (!isShareable(shape)) return false
    const signature = JSON.stringify(shape)
    if (Buffer.byteLength(signature) > MAX_SHAPE_BYTES) return false
    const sightings = (this.#sightings.get(signature) ?? 0) + 1
    if (this.#sightings.size === MAX_CANDIDATES) this.#sightings.clear()
    this.#sightings.set(signature, sightings)
    return sightings >= SIGHTINGS_TO_SHARE
  }
}

function newNode(): TrieNode {
  return { next: new Map(), number: undefined }
}

function isSame(one: Shape, other: Shape): boolean {
  if (one.length !== other.length) return false
  for (let i = 0; i < one.length; i++) if (one[i] !== other[i]) return false
  return true
}

/** Shapes also come from files, and become object literals, where `__proto__` is no field. */
function isShareable(shape: readonly unknown[]): boolean {
  const isName = (name: unknown): boolean =>
    typeof name === 'string' && name.length < MAX_SHAPE_BYTES && name !== '__proto__'
  return shape.length > 0 && shape.length <= MAX_FIELDS && shape.every(isName)
}
