import type { Shape } from './shapes.js'

// Small functions that are compiled at run time, to decode faster. V8 builds an object several
// times faster from a literal than field by field, and a short string from a fixed list of codes
// than through a call into Node. Where a flag or a policy forbids compiling, each export returns
// `undefined`, and its caller takes the slower way.

/** Gives the values of an object's fields, in order. */
export interface Source {
  next(): unknown
}

export type ObjectMaker = (source: Source) => object

type AsciiReader = (bytes: Buffer, at: number) => string | undefined

const LONGEST_ASCII = 40
const asciiReaders = new Array<AsciiReader | undefined>(LONGEST_ASCII + 1).fill(undefined)
let mayCompile = true

/**
 * Compiles a function that builds objects of one shape. The names are quoted as JSON, so they
 * cannot be taken for code.
 */
export function makerOf(shape: Shape): ObjectMaker | undefined {
  const fields = shape.map((name) => `${JSON.stringify(name)}: source.next()`)
  return compile('source', `return { ${fields.join(', ')} }`) as ObjectMaker | undefined
}

/** Returns the bytes as a string, or `undefined` if they are too many or not all ASCII. */
export function shortAscii(bytes: Buffer, at: number, length: number): string | undefined {
  if (length > LONGEST_ASCII) return undefined
  return (asciiReaders[length] ??= asciiReaderOf(length))?.(bytes, at)
}

function asciiReaderOf(length: number): AsciiReader | undefined {
  if (!mayCompile) return undefined
  const codes = Array.from({ length }, (_, i) => `c${i}`)
  const body = `${codes.map((code, i) => `const ${code} = bytes[at + ${i}]`).join('\n')}
    if ((${[0, ...codes].join(' | ')}) < 0x80) return String.fromCharCode(${codes.join(', ')})`
  return compile('bytes, at', body) as AsciiReader | undefined
}

function compile(parameters: string, body: string): unknown {
  try {
    return mayCompile ? Reflect.construct(Function, [parameters, body]) : undefined
  } catch (error) {
    if (!(error instanceof EvalError)) throw error
    mayCompile = false
    return undefined
  }
}
