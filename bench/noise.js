import { randomBytes } from 'node:crypto'

/** MurmurHash3's last step. No two 32-bit numbers have the same hash. */
export function hash(number) {
  let bits = Math.imul(number ^ (number >>> 16), 0x85ebca6b)
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35)
  return (bits ^ (bits >>> 16)) >>> 0
}

const LONGEST_TEXT = 2 ** 20
const TEXT = randomBytes(1.5 * LONGEST_TEXT).toString('base64')

/** Text that hardly compresses. Within a process, the same `seed` gives the same text. */
export function textOf(seed, length) {
  const start = hash(seed) % LONGEST_TEXT
  return TEXT.slice(start, start + length)
}
