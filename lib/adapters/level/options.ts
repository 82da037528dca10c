// Picks the store's options out of those that `PactLevel` is given. Level's libraries pass their
// own options through a database, so an unknown option is no error. Some of the store's option
// names are common enough for those libraries to use them too.
import { checkOpenOptions } from '../../api/check-options.js'
import type { OpenOptions as StoreOptions } from '../../api/options.js'
import type { Warn } from '../../base/warnings.js'
import { messageOf, quote } from '../../errors.js'
import type { OpenOptions } from './api.js'

/**
 * How PactLevel treats each option of `open`. A new option does not compile until it is here.
 *
 * - `own`: The option is honoured, a wrong value is an error, and abstract-level's hooks do not see
 *   it.
 * - `common`: A valid value is honoured. Any other may be meant for a library, and gets a warning.
 *   The exception is a malformed object for `history`, which is an error.
 * - `ignored`: The option concerns transactions, which Level does not have.
 *
 * `cacheSize` is left out because it is also LevelDB's, and `types` because Level has encodings.
 */
const TREATMENTS = {
  recovery: 'own',
  durability: 'own',
  mirror: 'own',
  encryption: 'own',
  onWarning: 'own',
  onProgress: 'own',
  readOnly: 'common',
  shared: 'common',
  create: 'common',
  wait: 'common',
  memoryLimit: 'common',
  history: 'common',
  concurrency: 'ignored',
  deadlock: 'ignored',
  lockTimeout: 'ignored',
} as const satisfies Record<Exclude<keyof StoreOptions, 'cacheSize' | 'types'>, string>

/** Matches the names under which a user may try to ask for encryption. */
const LIKE_ENCRYPTION = /crypt|cipher|secret|passw|passphrase|^key$/i

type Treatment = (typeof TREATMENTS)[keyof typeof TREATMENTS]

/**
 * Splits the constructor's options into the store's and abstract-level's. `common` ones go to both.
 */
export function splitOptions(options: OpenOptions): [ours: OpenOptions, others: OpenOptions] {
  const others = { ...options }
  for (const name of namesOf('own')) Reflect.deleteProperty(others, name)
  // Only the names of these are kept, for the warning, because their values may be secrets.
  const mistaken = namesLikeEncryption(options).map((name): [string, unknown] => [name, true])
  const ours = [...given(options, 'own'), ...given(options, 'common'), ...mistaken]
  return [Object.fromEntries(ours), others]
}

/**
 * Returns the options with their own copy of any valid keys. A database opens some time after it is
 * given its keys, and may open again, by when the caller may have wiped them.
 */
export function withCopiedKeys(options: OpenOptions): OpenOptions {
  const { encryption } = options
  if (!encryption || problemWith(['encryption', encryption]) !== undefined) return options
  const [key, ...previous] = [encryption.key, ...(encryption.previous ?? [])].map((bytes) =>
    Uint8Array.from(bytes),
  )
  return { ...options, encryption: { key, previous } }
}

/** Returns the checked options for the engine. Throws for a wrong value of an `own` option. */
export function storeOptionsIn(options: OpenOptions): StoreOptions {
  const common = given(options, 'common').filter(
    (option) => isHistoryObject(option) || problemWith(option) === undefined,
  )
  const checked = checkOpenOptions(Object.fromEntries([...given(options, 'own'), ...common]))
  return { ...checked, create: checked.create !== false && options.createIfMissing !== false }
}

/** Warns of `common` options with wrong values, of `ignored` ones, and of any like `encryption`. */
export function warnOfIgnored(options: OpenOptions, warn: Warn): void {
  for (const problem of given(options, 'common').map(problemWith)) {
    if (problem !== undefined) warn('PACT_OPTION_IGNORED', `${problem}. PactLevel ignores it.`)
  }
  const mistaken = options.encryption ? [] : namesLikeEncryption(options)
  if (mistaken.length > 0) {
    const message =
      `PactLevel ignores ${mistaken.map((name) => quote(name)).join(' and ')}, and does not encrypt ` +
      'this store. Its option for that is encryption: { key }.'
    warn('PACT_OPTION_IGNORED', message)
  }
  const names = given(options, 'ignored').map(([name]) => name)
  if (names.length === 0) return
  const message =
    `PactLevel ignores ${names.join(' and ')}, because it has no transactions: its writes take ` +
    'effect in the order of the calls. For transactions, use open().'
  warn('PACT_OPTION_IGNORED', message)
}

/** Whoever gives `history` an object wants a backup, and must not go on without one. */
function isHistoryObject([name, value]: [string, unknown]): boolean {
  return name === 'history' && typeof value === 'object' && !Array.isArray(value)
}

function namesLikeEncryption(options: OpenOptions): string[] {
  return Object.entries(options).flatMap(([name, value]) =>
    name !== 'encryption' && LIKE_ENCRYPTION.test(name) && Boolean(value) ? [name] : [],
  )
}

function namesOf(treatment: Treatment): string[] {
  return Object.entries(TREATMENTS).flatMap(([name, itsTreatment]) =>
    itsTreatment === treatment ? [name] : [],
  )
}

/** Lists the given options with this treatment. As in Level, `null` counts as not given. */
function given(options: OpenOptions, treatment: Treatment): [string, unknown][] {
  return namesOf(treatment)
    .map((name): [string, unknown] => [name, Reflect.get(options, name)])
    .filter(([, value]) => value !== undefined && value !== null)
}

/** Returns the message that `open` would throw for this option, if it is invalid. */
function problemWith([name, value]: [string, unknown]): string | undefined {
  try {
    checkOpenOptions({ [name]: value })
    return undefined
  } catch (error) {
    return messageOf(error)
  }
}
