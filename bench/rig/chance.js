import { createHash } from 'node:crypto'
import { randomSource } from '../../test/support/seeds.js'

/** Random choices, the same for the same seed and purpose. */
export function chanceFor(seed, purpose) {
  const digest = createHash('sha256').update(`${seed}/${purpose}`).digest()
  const below = randomSource(digest.readUInt32LE())
  return {
    below,
    between: (least, most) => least + below(most - least + 1),
    oneIn: (count) => below(count) === 0,
    pick: (items) => items[below(items.length)],
    shuffled(items) {
      const left = [...items]
      return items.map(() => left.splice(below(left.length), 1)[0])
    },
  }
}
