// Turns the bytes of a file or of stdin into text. `TextDecoder` does all of the decoding, and
// refuses invalid bytes. It must be told the encoding, so `encodingOf` looks at the first four bytes.
import { TextDecoder } from 'node:util'

type Encoding = 'UTF-8' | 'UTF-16LE' | 'UTF-16BE'

const SIGNATURE_BYTES = 4

/** Inputs that are often mistaken for JSON, by the hexadecimal digits of their first bytes. */
const NOT_JSON: readonly (readonly [signature: RegExp, message: string])[] = [
  [
    /^(fffe0000|0000feff|(?!00)..000000|000000(?!00)..)/,
    'The text is UTF-32. Save it as UTF-8 or UTF-16.',
  ],
  [/^1f8b/, 'This is gzip data. Use gzip -dc FILE | pactdb import DIR - instead.'],
  [/^(504b0304|d0cf11e0)/, 'This is a workbook or a ZIP archive. Save its sheet as CSV in UTF-8.'],
  [/^(8[23]a36b65|81a77265|83aa636f)/, 'This is MessagePack. Pass --format msgpack.'],
]

/** The input is not text in an encoding that the command reads. */
export class InvalidText extends Error {}

/** Decodes the whole of one value. Returns `undefined` if the bytes are not valid text. */
export function decodeText(bytes: Buffer): string | undefined {
  const decoder = new TextDecoder(encodingOf(bytes, 'any text'), { fatal: true })
  return decode(decoder, bytes, false)
}

/**
 * Converts a stream of JSON or CSV to valid UTF-8, in chunks of whole characters. Byte-order marks are kept.
 * Every line before an invalid one is yielded before {@link InvalidText} is thrown, so the caller's
 * count of lines gives the place of the fault.
 */
export async function* toUtf8(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let converter: Utf8Converter | undefined
  let head = Buffer.alloc(0)
  for await (const chunk of chunks) {
    if (converter !== undefined) {
      yield* converter.convert(chunk, true)
    } else if ((head = Buffer.concat([head, chunk])).length >= SIGNATURE_BYTES) {
      converter = new Utf8Converter(head)
      yield* converter.convert(head, true)
    }
  }
  if (converter === undefined) yield* new Utf8Converter(head).convert(head, false)
  else yield* converter.convert(Buffer.alloc(0), false)
}

/**
 * A byte-order mark names the encoding. JSON begins with an ASCII character, so JSON in UTF-16 can
 * be told without a mark too, by the zero byte in that character. So can most CSV.
 */
function encodingOf(head: Buffer, content: 'JSON' | 'any text'): Encoding {
  const isJson = content === 'JSON'
  const [first, second] = head
  if (first === 0xff && second === 0xfe) return 'UTF-16LE'
  if (first === 0xfe && second === 0xff) return 'UTF-16BE'
  if (isJson && first > 0 && second === 0) return 'UTF-16LE'
  return isJson && first === 0 && second > 0 ? 'UTF-16BE' : 'UTF-8'
}

/** Converts the chunks of one stream, in order. */
class Utf8Converter {
  readonly #encoding: Encoding
  readonly #decoder: TextDecoder
  /**
   * A decoder that fails does not say where, and loses its state. This one is given each chunk only
   * once the chunk is known to be valid, so it can go through an invalid chunk byte by byte.
   */
  readonly #locator: TextDecoder

  constructor(head: Buffer) {
    const start = head.toString('hex', 0, SIGNATURE_BYTES)
    const mistake = NOT_JSON.find(([signature]) => signature.test(start))
    if (mistake !== undefined) throw new InvalidText(mistake[1])
    this.#encoding = encodingOf(head, 'JSON')
    this.#decoder = new TextDecoder(this.#encoding, { fatal: true, ignoreBOM: true })
    this.#locator = new TextDecoder(this.#encoding, { fatal: true, ignoreBOM: true })
  }

  *convert(chunk: Buffer, hasMore: boolean): Generator<Buffer> {
    const text = decode(this.#decoder, chunk, hasMore)
    if (text !== undefined) {
      decode(this.#locator, chunk, hasMore)
      yield Buffer.from(text)
      return
    }
    yield Buffer.from(this.#linesBeforeFault(chunk))
    throw new InvalidText(
      this.#encoding === 'UTF-8'
        ? 'The text is not valid UTF-8. If the file has another encoding, convert it, as with ' +
            'iconv -f WINDOWS-1252 -t UTF-8.'
        : `The text is not valid ${this.#encoding}: it has half of a character.`,
    )
  }

  #linesBeforeFault(chunk: Buffer): string {
    let valid = ''
    for (let at = 0; at < chunk.length; at++) {
      const character = decode(this.#locator, chunk.subarray(at, at + 1), true)
      if (character === undefined) break
      valid += character
    }
    return valid.slice(0, Math.max(valid.lastIndexOf('\n'), valid.lastIndexOf('\r')) + 1)
  }
}

function decode(decoder: TextDecoder, bytes: Buffer, stream: boolean): string | undefined {
  try {
    return decoder.decode(bytes, { stream })
  } catch {
    return undefined
  }
}
