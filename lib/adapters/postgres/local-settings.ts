// A setting that a transaction changes for the session stays on the backend after `PREPARE
// TRANSACTION`, where the next client of a pool or a pooler finds it. It cannot be undone afterwards:
// `RESET ALL` would also undo what the application set up when it connected, and PostgreSQL does not
// list settings such as `app.tenant`. So a branch's statements are rewritten to their `LOCAL` forms,
// which mean the same until the transaction ends.

import { tokensOf, type Token } from './tokens.js'

/** Matches the statements that run the calls in their text, whereas a `CREATE` would store them. */
const RUNS_EXPRESSIONS = /^(select|with|values|insert|update|delete|merge|declare|call|explain|\()$/
const ENDS_WITH_TRANSACTION = /^(local|transaction|constraints)$/
/** The argument `is_local`, as tokens with spaces between them. It captures a constant or `$ n`. */
const IS_LOCAL = /^(?:is_local (?:= >|: =) )?(\S+|\$ \d+)(?: : : bool(?:ean)?)?$/
/** Where such a string ends depends on `standard_conforming_strings`, and on what it continues. */
const AMBIGUOUS_STRING = /^'.*\\'$/s

/** Returns a statement whose changes to settings end with the transaction. */
export function withLocalSettings(
  text: string,
  command: string,
  values: readonly unknown[],
): string {
  if (command === 'set') return localSet(text)
  if (command === 'reset') return localReset(text)
  if (RUNS_EXPRESSIONS.test(command) && /set_config/i.test(text))
    return localSetConfig(text, values)
  return text
}

function localSet(text: string): string {
  const tokens = [...tokensOf(text)]
  const [, first = '', second = ''] = tokens.map((token) => token.text)
  // A custom setting may be named `local.x` or `session.x`.
  const isKeyword = second !== '.'
  if (first === '' || (isKeyword && ENDS_WITH_TRANSACTION.test(first))) return text
  const isScope =
    isKeyword && first === 'session' && !/^(authorization|characteristics)$/.test(second)
  return `SET LOCAL ${text.slice(tokens[isScope ? 1 : 0].end)}`
}

function localReset(text: string): string {
  const [reset, ...name] = tokensOf(text)
  const words = name.map((token) => token.text).join(' ')
  const last = name.at(-1)
  // RESET ALL has no local form.
  if (last === undefined || words === 'all') return text
  const to = /^(time zone|session authorization)$/.test(words) ? '' : 'TO '
  return `SET LOCAL ${text.slice(reset.end, last.end)} ${to}DEFAULT${text.slice(last.end)}`
}

/** Appends `OR true` to the last argument of each call, which keeps a parameter there in use. */
function localSetConfig(text: string, values: readonly unknown[]): string {
  const tokens = [...tokensOf(text)]
  /** The calls and brackets that are open, with the places of their commas. */
  const open: { isSetConfig: boolean; commas: number[] }[] = []
  const pieces: string[] = []
  let copied = 0
  for (const [place, token] of tokens.entries()) {
    if (AMBIGUOUS_STRING.test(token.text)) break
    if (token.text === '(' || token.text === '[') {
      open.push({ isSetConfig: namesSetConfig(tokens, place - 1), commas: [] })
    } else if (token.text === ',') {
      open.at(-1)?.commas.push(place)
    } else if (token.text === ')' || token.text === ']') {
      const call = open.pop()
      if (!call?.isSetConfig || call.commas.length !== 2) continue
      if (!isFalse(tokens.slice(call.commas[1] + 1, place), values)) continue
      const { end } = tokens[place - 1]
      pieces.push(text.slice(copied, end), ' OR true')
      copied = end
    }
  }
  return pieces.join('') + text.slice(copied)
}

function isFalse(argument: readonly Token[], values: readonly unknown[]): boolean {
  const given = IS_LOCAL.exec(argument.map((token) => token.text).join(' '))?.[1] ?? ''
  if (!given.startsWith('$ ')) return /^(false|'f(alse)?')$/.test(given)
  const value = values[Number(given.slice(2)) - 1]
  return value === false || value === 'false' || value === 'f'
}

function namesSetConfig(tokens: readonly Token[], place: number): boolean {
  const nameAt = (at: number): string => (at < 0 ? '' : tokens[at].text.replaceAll('"', ''))
  if (nameAt(place) !== 'set_config') return false
  return nameAt(place - 1) !== '.' || nameAt(place - 2) === 'pg_catalog'
}
