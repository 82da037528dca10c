const SKIPPED = /[\s;]+|--[^\n\r]*/y
const IN_COMMENT = /\/\*|\*\/|[^/*]+|./y
/** A string of any of the three kinds, a quoted name, a word, or one other character. */
const TOKEN =
  /[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|(\$[\w\x80-\uffff]*\$).*?\1|"[^"]*"|[\w\x80-\uffff][\w$\x80-\uffff]*|./sy

export interface Token {
  /** In lower case. */
  readonly text: string
  /** The offset in the statement just past the token. */
  readonly end: number
}

/** Leaves out white space, semicolons and comments. */
export function* tokensOf(text: string): Generator<Token, undefined> {
  let at = 0
  const take = (pattern: RegExp): string => {
    pattern.lastIndex = at
    const found = pattern.exec(text)?.[0] ?? ''
    at += found.length
    return found
  }
  // Comments nest.
  let depth = 0
  while (at < text.length) {
    if (depth > 0 || text.startsWith('/*', at)) {
      const piece = take(IN_COMMENT)
      if (piece === '/*') depth++
      if (piece === '*/') depth--
    } else if (take(SKIPPED) === '') {
      const token = take(TOKEN)
      yield { text: token.toLowerCase(), end: at }
    }
  }
}
