// The primitives of LevelDB's file formats: little-endian integers, varints and masked checksums.

/** Reads from the front of some bytes, and throws a `RangeError` past their end. */
export class ByteReader {
  readonly #bytes: Buffer
  #at = 0

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  get isDone(): boolean {
    return this.#at === this.#bytes.length
  }

  take(length: number): Buffer {
    if (length > this.#bytes.length - this.#at) throw new RangeError('The bytes end too soon')
    return this.#bytes.subarray(this.#at, (this.#at += length))
  }

  /** Reads a little-endian integer of `length` bytes. */
  integer(length: number): number {
    const value = this.#bytes.readUIntLE(this.#at, length)
    this.#at += length
    return value
  }

  /**
   * Reads an integer with seven bits in each byte, lowest first. A set top bit means that more
   * follow.
   */
  varint(): number {
    for (let value = 0, scale = 1; ; scale *= 0x80) {
      const byte = this.integer(1)
      value += (byte & 0x7f) * scale
      if (byte < 0x80) return value
    }
  }
}

const CASTAGNOLI = 0x82f63b78
const MASK_DELTA = 0xa282ead8

const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ CASTAGNOLI : crc >>> 1
  return crc
})

/** Computes CRC-32C as LevelDB stores it: rotated, and with a constant added. */
export function levelChecksum(bytes: Uint8Array): number {
  let crc = -1
  for (let i = 0; i < bytes.length; i++) crc = extend(crc, bytes[i])
  return mask(crc)
}

/** True if `bytes`, or some shorter run from their start, have this checksum. */
export function hasPrefixWithChecksum(bytes: Uint8Array, checksum: number): boolean {
  let crc = -1
  return bytes.some((byte) => mask((crc = extend(crc, byte))) === checksum)
}

function extend(crc: number, byte: number): number {
  return TABLE[(crc ^ byte) & 0xff] ^ (crc >>> 8)
}

function mask(crc: number): number {
  return (((~crc >>> 15) | (~crc << 17)) + MASK_DELTA) >>> 0
}
