// Every record has its `id`, the `version` of its last put, and a `count` of updates since.
import { hash, textOf } from '../noise.js'

const SHAPES = 4096
const FIELD_NAMES = 'name email city score tags price note rank owner state seen total'.split(' ')

/** YCSB's ten fields of text, `bytes` in all. */
export function tenFields(bytes) {
  const length = bytes / 10
  return (id, version) => {
    const seed = 10 * (id + version)
    return {
      id,
      version,
      count: 0,
      field0: textOf(seed, length),
      field1: textOf(seed + 1, length),
      field2: textOf(seed + 2, length),
      field3: textOf(seed + 3, length),
      field4: textOf(seed + 4, length),
      field5: textOf(seed + 5, length),
      field6: textOf(seed + 6, length),
      field7: textOf(seed + 7, length),
      field8: textOf(seed + 8, length),
      field9: textOf(seed + 9, length),
    }
  }
}

/** Each bit of the shape's number stands for a field. A put moves a record to another shape. */
export function manyShapes(id, version) {
  const shape = (id + version) % SHAPES
  const record = { id, version, count: 0 }
  for (let bit = 0; bit < FIELD_NAMES.length; bit++) {
    if (shape & (1 << bit)) record[FIELD_NAMES[bit]] = fieldOf(bit, id + version + bit)
  }
  return record
}

function fieldOf(bit, seed) {
  const name = FIELD_NAMES[bit]
  if (name === 'tags') return [textOf(seed, 6), textOf(seed + 1, 6)]
  if (name === 'owner') return { name: textOf(seed, 10), place: { x: seed % 360, y: seed % 90 } }
  return bit % 2 === 0 ? textOf(seed, 12) : hash(seed) % 100_000
}
