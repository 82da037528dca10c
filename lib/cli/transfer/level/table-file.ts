// Checks a LevelDB table, whose layout is in LevelDB's doc/table_format.md.
import { ByteReader } from './byte-reader.js'
import { levelChecksum } from './checksum.js'
import { uncompress } from './snappy.js'

const FOOTER = 48
const TABLE_MAGIC = Buffer.from('57fb808b247547db', 'hex')
const SNAPPY = 1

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

function* handlesIn(indexBlock: Buffer): Generator<ByteReader> {
  const compression = indexBlock[indexBlock.length - 1]
  // Nor can `level` read any other kind, and it says so.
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
