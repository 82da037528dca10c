import type { QueryConfig } from 'pg'
import { withLocalSettings } from './local-settings.js'
import { tokensOf, type Token } from './tokens.js'

const ENDS_OR_SPLITS = /^(begin|start|commit|end|rollback|abort|savepoint|release)$/
/** A named statement of the connection's earlier users may be a COMMIT too. */
const PREPARES = /^(prepare|execute)$/
const TAKES_NO_SNAPSHOT = /^(set|reset|show|lock)$/
/** This is matched against the whole text, so that it also finds a call in a `DO` block. */
const TAKES_SESSION_LOCK = /pg_(try_)?advisory_lock/i

export interface Statement {
  /** The extended protocol takes only one statement, so its first word tells what it is. */
  readonly config: QueryConfig & { queryMode: 'extended' }
  readonly takesSnapshot: boolean
  /** True if it may take an advisory lock that outlasts the transaction. */
  readonly takesSessionLock: boolean
}

/**
 * Makes a statement from the arguments of `query`. Throws a `TypeError` for one that a branch
 * cannot run.
 */
export function statementOf([first, values, last]: unknown[]): Statement {
  const given = (typeof first === 'string' ? { text: first } : Object(first)) as {
    [name: string]: unknown
  }
  if (typeof given.submit === 'function' || given.rows !== undefined) {
    throw new TypeError('query takes no cursor, stream or rows option. Use DECLARE and FETCH')
  }
  if ([values, last, given.callback].some((argument) => typeof argument === 'function')) {
    throw new TypeError('query takes no callback. Await its promise')
  }
  // These fields may be getters, as they are in the results of template tags.
  const { text, name, types, rowMode } = given
  const list = values ?? given.values ?? []
  if (typeof text !== 'string' || text === '') throw new TypeError('query needs a text')
  if (!Array.isArray(list)) throw new TypeError('The values of a query must be an array')

  const tokens = tokensOf(text)
  const word = tokens.next().value?.text ?? ''
  checkCommand(word, tokens)
  const localText = withLocalSettings(text, word, list)
  // pg refuses one name for two texts, and the pool may run the original under that name.
  const statement = localText === text ? { text, name } : { text: localText, name: undefined }
  const config = { ...given, ...statement, types, rowMode, values: list.slice() } as QueryConfig
  const takesSnapshot = !TAKES_NO_SNAPSHOT.test(word)
  return {
    config: { ...config, queryMode: 'extended' },
    takesSnapshot,
    takesSessionLock: takesSnapshot && TAKES_SESSION_LOCK.test(text),
  }
}

/** Quotes a text as an SQL literal that means the same under any `standard_conforming_strings`. */
export function literal(text: string): string {
  if (typeof text !== 'string' || text.includes('\0')) {
    throw new TypeError('An id for PostgreSQL must be a string with no NUL in it')
  }
  return `E'${text.replace(/['\\]/g, '$&$&')}'`
}

function checkCommand(word: string, rest: Iterable<Token>): void {
  const refuse = (what: string, advice: string): never => {
    throw new TypeError(`A branch of PostgreSQL cannot run ${what}. ${advice}`)
  }
  if (ENDS_OR_SPLITS.test(word)) {
    refuse(word.toUpperCase(), 'The node ends the transaction, and subtransactions are savepoints')
  }
  if (PREPARES.test(word)) {
    refuse(word.toUpperCase(), 'The node prepares the transaction. For a statement, give a name')
  }
  if (/^(re)?set$/.test(word) && namesIsolation(Array.from(rest, ({ text }) => text))) {
    refuse('at another isolation level', 'It is always SERIALIZABLE')
  }
  if (word === 'copy' && namesClient(rest)) {
    refuse('COPY FROM STDIN or TO STDOUT', 'Use INSERT with unnest, or SELECT')
  }
}

function namesIsolation(tokens: string[]): boolean {
  const name = tokens.find((token) => token !== 'local' && token !== 'session') ?? ''
  if (name === 'transaction' || name === 'characteristics') return tokens.includes('isolation')
  return name.replaceAll('"', '') === 'transaction_isolation'
}

function namesClient(tokens: Iterable<Token>): boolean {
  let [depth, last] = [0, '']
  for (const { text: token } of tokens) {
    if (token === '(') depth++
    if (token === ')') depth--
    if (depth === 0 && /^(from|to) std(in|out)$/.test(`${last} ${token}`)) return true
    last = token
  }
  return false
}
