import { isUtf8 } from 'node:buffer'
import { isLineEnd } from '../../json/syntax.js'

/** All that came before the fault's line has been handed on, so the reader knows that line. */
export class InvalidText extends Error {}

interface Encoding {
  /** How many bytes at the end may belong to a character that is still to be completed. */
  unfinished(bytes: Buffer): number
  /** Yields what it can, before it throws. */
  convert(bytes: Buffer): Iterable<Buffer>
}

const SIGNATURE_BYTES = 4

/** Gives valid UTF-8 in chunks of whole characters, whichever encoding the text has. */
export async function* toUtf8(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let encoding: Encoding | undefined
  let rest: Buffer = Buffer.alloc(0)
  for await (const chunk of chunks) {
    rest = rest.length === 0 ? chunk : Buffer.concat([rest, chunk])
    if (encoding === undefined && rest.length < SIGNATURE_BYTES) continue
    encoding ??= detect(rest)
    const whole = rest.length - encoding.unfinished(rest)
    yield* encoding.convert(rest.subarray(0, whole))
    rest = rest.subarray(whole)
  }
  yield* (encoding ?? detect(rest)).convert(rest)
}

/** JSON begins with an ASCII character, so without a mark the zero bytes tell the encoding. */
function detect(bytes: Buffer): Encoding {
  const start = bytes.toString('hex', 0, SIGNATURE_BYTES)
  if (/^(fffe0000|0000feff|(?!00)..000000|000000(?!00)..)/.test(start)) {
    throw new InvalidText('The text is UTF-32. Save it as UTF-8 or UTF-16.')
  }
  if (start.startsWith('1f8b')) {
    throw new InvalidText('This is gzip data. Use gzip -dc FILE | pactdb import DIR - instead.')
  }
  if (/^(fffe|(?!00)..00)/.test(start)) return utf16('LE')
  return /^(feff|00(?!00)..)/.test(start) ? utf16('BE') : utf8
}

const utf8: Encoding = {
  unfinished(bytes) {
    for (let back = 1; back <= Math.min(3, bytes.length); back++) {
      const leadingOnes = Math.clz32(~(bytes[bytes.length - back] << 24))
      if (leadingOnes !== 1) return leadingOnes > back ? back : 0
    }
    return 0
  },
  *convert(bytes) {
    if (isUtf8(bytes)) {
      yield bytes
      return
    }
    let valid = 0
    for (let at = 0; at < bytes.length; at++) {
      if (!isLineEnd(bytes[at])) continue
      if (!isUtf8(bytes.subarray(valid, at))) break
      valid = at + 1
    }
    yield bytes.subarray(0, valid)
    throw new InvalidText(
      'The text is not valid UTF-8. If the file has another encoding, convert it, as with ' +
        'iconv -f WINDOWS-1252 -t UTF-8.',
    )
  },
}

function utf16(order: 'LE' | 'BE'): Encoding {
  return {
    unfinished(bytes) {
      const odd = bytes.length % 2
      const last = bytes.length < 2 ? 0 : bytes[`readUInt16${order}`](bytes.length - odd - 2)
      const isHighSurrogate = (last & 0xfc00) === 0xd800
      return isHighSurrogate ? odd + 2 : odd
    },
    *convert(bytes) {
      const units = bytes.subarray(0, bytes.length - (bytes.length % 2))
      const text = (order === 'LE' ? units : Buffer.from(units).swap16()).toString('utf16le')
      const valid = text.isWellFormed() ? text : text.slice(0, text.search(/\p{Surrogate}/u))
      yield Buffer.from(valid)
      if (valid.length * 2 === bytes.length) return
      throw new InvalidText(`The text is not valid UTF-16${order}: it has half of a character.`)
    },
  }
}
