import { readUint32 } from '../../base/bytes.js'
import { MiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully } from '../../disk/files.js'
import { FrameReader } from './frame-reader.js'
import { FRAME_HEADER, looksLikeHeader, seedFor } from './frame.js'

/** The search stops once this many frame headers agree on one salt. */
const ENOUGH_VOTES = 8
const MAX_CANDIDATES = 4096
const CANDIDATES_TRIED = 16
const CRC_POLYNOMIAL = 0xedb88320

/**
 * Works out the salt of a data file whose header is lost, so that its frames can still be checked.
 *
 * Any frame header gives the salt away, because a CRC can be run backwards to its seed. Each place
 * that looks like a header votes for a salt. Real headers agree, and so outvote chance matches. A
 * salt with only one vote is accepted if the whole frame there is valid under it.
 */
export async function findSalt(file: DiskFile, path: string, size: number) {
  const votes = new Map<number, { count: number; position: number }>()
  const window = Buffer.allocUnsafe(MiB + FRAME_HEADER)
  let mostVotes = 0
  for (let start = 0; start < size && mostVotes < ENOUGH_VOTES; start += MiB) {
    const end = Math.min((await readFully(file, window, start)) - FRAME_HEADER, MiB - 1)
    for (let at = 0; at <= end; at++) {
      const position = start + at
      if (!looksLikeHeader(window, at, position) || readUint32(window, at + 8) > size) continue
      const salt = seedFor(seedOfHeader(window, at), position)
      const vote = votes.get(salt) ?? { count: 0, position }
      mostVotes = Math.max(mostVotes, ++vote.count)
      if (votes.size < MAX_CANDIDATES) votes.set(salt, vote)
    }
  }
  const likeliest = [...votes].sort(([, a], [, b]) => b.count - a.count).slice(0, CANDIDATES_TRIED)
  for (const [salt, { count, position }] of likeliest) {
    const reader = new FrameReader({ file, path, salt, isOpaque: true }, size)
    if (count > 1 || (await reader.tryFrame(position))) return salt
  }
  return undefined
}

/** Runs the CRC of a frame header backwards, to the seed that would give its stored checksum. */
function seedOfHeader(bytes: Buffer, at: number): number {
  let state = ~readUint32(bytes, at)
  for (let i = at + FRAME_HEADER - 1; i >= at + 4; i--) {
    for (let bit = 0; bit < 8; bit++) {
      state = state & 0x80000000 ? ((state ^ CRC_POLYNOMIAL) << 1) | 1 : state << 1
    }
    state ^= bytes[i]
  }
  return ~state >>> 0
}
