// Little-endian reads and writes, and a copy, for hot paths. Buffer's own methods check their
// arguments and make views, which costs more than the work itself on records of a few dozen bytes.

export function readUint32(bytes: Buffer, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0
}

export function writeUint32(bytes: Buffer, at: number, value: number): void {
  bytes[at] = value
  bytes[at + 1] = value >>> 8
  bytes[at + 2] = value >>> 16
  bytes[at + 3] = value >>> 24
}

export function readUint48(bytes: Buffer, at: number): number {
  return readUint32(bytes, at) + (bytes[at + 4] | (bytes[at + 5] << 8)) * 2 ** 32
}

export function writeUint48(bytes: Buffer, at: number, value: number): void {
  const high = Math.floor(value / 2 ** 32)
  writeUint32(bytes, at, value)
  bytes[at + 4] = high
  bytes[at + 5] = high >>> 8
}

export function viewOf(bytes: Buffer, start: number, length: number): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes.buffer as ArrayBuffer, bytes.byteOffset + start, length)
}

/** Up to this many bytes, a loop is faster than a native copy. */
const SHORT_COPY = 72

export function copyBytes(
  source: Buffer,
  start: number,
  length: number,
  target: Buffer,
  at: number,
): void {
  if (length > SHORT_COPY) {
    target.set(viewOf(source, start, length), at)
    return
  }
  let i = 0
  // Each round of a loop checks both buffers anew, so it takes four bytes a round.
  for (; i + 4 <= length; i += 4) writeUint32(target, at + i, readUint32(source, start + i))
  for (; i < length; i++) target[at + i] = source[start + i]
}
