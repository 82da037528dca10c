/** The characters that give JSON its structure. Each is also one byte of UTF-8. */
export const Char = {
  none: -1,
  tab: 0x09,
  lineFeed: 0x0a,
  carriageReturn: 0x0d,
  space: 0x20,
  quote: 0x22,
  comma: 0x2c,
  colon: 0x3a,
  openBracket: 0x5b,
  backslash: 0x5c,
  closeBracket: 0x5d,
  openBrace: 0x7b,
  closeBrace: 0x7d,
} as const

/** True for the four characters that JSON counts as white space. */
export function isSpace(char: number): boolean {
  return char <= Char.space && (char === Char.space || char === Char.tab || isLineEnd(char))
}

/** True for LF and CR, each of which ends a line. */
export function isLineEnd(char: number): boolean {
  return char === Char.lineFeed || char === Char.carriageReturn
}
