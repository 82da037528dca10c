// Reads and alters the files of an encrypted store by docs/internals/encryption.md, with none of
// the engine's code. The files must be smaller than 4 GiB.
import { createDecipheriv, hkdfSync } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { FRAMES_START, pageSeed, SLOT_SIZE, SLOTS } from './shadow-format.js'

/** The nonce, the tag, the run of the frame before, and the end mark. */
const FRAME_TRAILER = 33
const PAGE_TRAILER = 28
const ROOT_SIZE = SLOT_SIZE - 18

const isLog = (file) => file.toString('latin1', 0, 8) === 'pact-log'
const saltOf = (file) => file.readUInt32LE(28)
const derive = (key, label, length) =>
  Buffer.from(hkdfSync('sha256', key, '', `pactdb ${label}`, length))

export function keyCheckOf(key) {
  return derive(key, 'key check', 4).readUInt32LE() || 1
}

/** Lists the frames of a data file, up to its filler. */
export function framesOf(file) {
  const end = file.findLastIndex((byte) => byte !== 0xa5) + 1
  const frames = []
  for (let at = isLog(file) ? 64 : FRAMES_START; at < end; at += frames.at(-1).length) {
    frames.push({ at, length: file.readUInt32LE(at + 8), kind: file[at + 26] })
  }
  return frames
}

/** Lists the pages of a version file. Each length counts the nonce and the tag. */
export function pagesOf(file) {
  return framesOf(file).flatMap(({ at: start, length, kind }) => {
    const end = start + length - FRAME_TRAILER - (kind === 4 ? ROOT_SIZE : 0)
    const pages = []
    for (let at = start + 28; kind !== 5 && at < end; at += pages.at(-1).length) {
      const length = file.readUInt32LE(at + 4) + PAGE_TRAILER
      pages.push({ at, length, map: file[at + 8], level: file[at + 9] })
    }
    return pages
  })
}

function decrypt(file, key, stored, associated) {
  const label = `${isLog(file) ? 'log' : 'shadow'} ${file.readUIntLE(32, 6)} ${saltOf(file)}`
  const fileKey = derive(key, label, 64).subarray(0, 32)
  const decipher = createDecipheriv('aes-256-gcm', fileKey, stored.subarray(-28, -16))
  decipher.setAAD(associated).setAuthTag(stored.subarray(-16))
  return Buffer.concat([decipher.update(stored.subarray(0, -28)), decipher.final()])
}

/** Returns the body of a frame that is encrypted whole. */
export function decryptFrame(file, key, { at, length }) {
  const frame = file.subarray(at, at + length)
  const place = Buffer.from([1, 0, 0, 0, 0, 0, 0, 0])
  place.writeUIntLE(at, 2, 6)
  const associated = Buffer.concat([place, frame.subarray(8, 28), frame.subarray(-5, -1)])
  return decrypt(file, key, frame.subarray(28, -5), associated)
}

/** Returns the entries of a page. */
export function decryptPage(file, key, { at, length, map, level }) {
  const associated = Buffer.from([2, map, level, ...Buffer.alloc(10)])
  associated.writeUIntLE(at, 3, 6)
  associated.writeUInt32LE(rootSaltOf(file), 9)
  return decrypt(file, key, file.subarray(at + 10, at + length), associated)
}

function rootSaltOf(file) {
  return file.readUInt32LE(SLOTS[0] + 18 + 40)
}

export function mendHeader(file) {
  file.writeUInt32LE(crc32(file.subarray(0, 60)), 60)
}

export function mendFrame(file, { at, length }) {
  const seed = (saltOf(file) ^ at) >>> 0
  file.writeUInt32LE(crc32(file.subarray(at + 28, at + length), seed), at + 4)
  file.writeUInt32LE(crc32(file.subarray(at + 4, at + 28), seed), at)
}

export function mendSlot(file, at) {
  file.writeUInt32LE(crc32(file.subarray(at + 4, at + SLOT_SIZE), saltOf(file)), at)
}

/** True if a page passes the checksum that it begins with, which its pointer repeats. */
export function passesChecksum(file, { at, length }) {
  const seed = pageSeed(rootSaltOf(file), file.readUIntLE(32, 6), at)
  return file.readUInt32LE(at) === crc32(file.subarray(at + 4, at + length), seed)
}

/** Changes five bytes from `at` on by the polynomial of CRC-32, which no checksum over them shows. */
export function alterUnnoticed(file, at) {
  for (const [i, byte] of [0x41, 0x06, 0x71, 0xdb, 0x01].entries()) file[at + i] ^= byte
}
