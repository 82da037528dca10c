import type { Frame, FrameReader } from './frame-reader.js'

/** A stretch of a file in which no valid frame begins. */
export interface Gap {
  readonly start: number
  readonly end: number
}

/** Every valid frame from `start` on, and the gaps between them, for a file that may be damaged. */
export async function* searchFrames(
  reader: FrameReader,
  start: number,
): AsyncGenerator<Frame | Gap> {
  for (let position = start; position < reader.size;) {
    const frame = await reader.tryFrame(position)
    if (frame !== undefined) {
      position += frame.bytes.length
      yield frame
      continue
    }
    // A valid header tells where its damaged body ends, and users' bytes in that are not searched.
    const found = await reader.findHeader(position)
    const next = found?.position === position ? position + found.header.length : found?.position
    const gap = { start: position, end: Math.min(next ?? Infinity, reader.size) }
    position = gap.end
    yield gap
  }
}

export function isGap(found: Frame | Gap): found is Gap {
  return 'start' in found
}
