// Checks a LevelDB table, whose layout is in LevelDB's doc/table_format.md.
import { ByteReader, levelChecksum } from './encoding.js'

const FOOTER = 48
const TABLE_MAGIC = Buffer.from('57fb808b247547db', 'hex')
const SNAPPY = 1

/** The kinds of element in Snappy's format. The fourth is a copy with a distance of four bytes. */
const LITERAL = 0
const NEAR_COPY = 1
const FAR_COPY = 2
/**
 * In Snappy, a literal's tag from this value on tells how many bytes the literal's length takes.
 */
const LONG_LITERAL = 60

/** Returns the offset of the first damaged part, if there is one. */
export function findTableDamage(table: Buffer): number | undefined {
  if (table.length < FOOTER || !table.subarray(-TABLE_MAGIC.length).equals(TABLE_MAGIC)) {
    return Math.max(0, table.length - FOOTER)
  }
  let offset = table.length - FOOTER
  /** A block is followed by its kind of compression, and a checksum of both. */
  const readBlock = (handle: ByteReader): Buffer => {
    const start = handle.varint()
    const end = start + handle.varint() + 1
    const checksum = table.readUInt32LE(end)
    offset = start
    const block = table.subarray(start, end)
    if (levelChecksum(block) !== checksum) throw new RangeError('The checksum is wrong')
    return block
  }
  try {
    const footer = new ByteReader(table.subarray(offset))
    // The footer points to the index of the filter blocks, and to that of the data blocks.
    for (const index of [readBlock(footer), readBlock(footer)]) {
      for (const handle of handlesIn(index)) readBlock(handle)
    }
    return undefined
  } catch (error) {
    if (error instanceof RangeError) return offset
    throw error
  }
}

/** Yields the handle of each block that an index lists. A handle is the block's offset and size. */
function* handlesIn(indexBlock: Buffer): Generator<ByteReader> {
  const compression = indexBlock[indexBlock.length - 1]
  // `level` cannot read any other compression either, and reports that itself.
  if (compression > SNAPPY) return
  const stored = indexBlock.subarray(0, -1)
  const index = compression === SNAPPY ? uncompress(stored) : stored
  const restartPoints = index.readUInt32LE(index.length - 4)
  const entries = new ByteReader(index.subarray(0, -4 * (restartPoints + 1)))
  while (!entries.isDone) {
    const [, keyLength, handleLength] = [entries.varint(), entries.varint(), entries.varint()]
    entries.take(keyLength)
    yield new ByteReader(entries.take(handleLength))
  }
}

/** Decompresses Snappy. The bytes have passed their checksum, so they are not validated again. */
function uncompress(compressed: Buffer): Buffer {
  const input = new ByteReader(compressed)
  const output = Buffer.alloc(input.varint())
  for (let at = 0; !input.isDone;) {
    const tag = input.integer(1)
    const kind = tag & 3
    const high = tag >> 2
    if (kind === LITERAL) {
      const length = 1 + (high < LONG_LITERAL ? high : input.integer(high - LONG_LITERAL + 1))
      at += input.take(length).copy(output, at)
      continue
    }
    const [length, distance] =
      kind === NEAR_COPY
        ? [4 + (high & 7), (high >> 3) * 256 + input.integer(1)]
        : [1 + high, input.integer(kind === FAR_COPY ? 2 : 4)]
    // The copy goes byte by byte, since it may overlap what it writes.
    for (const end = at + length; at < end; at++) output[at] = output[at - distance]
  }
  return output
}
