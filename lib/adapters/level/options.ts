// Level's libraries pass their own options through a database, so an option that is not ours is no
// error. Some of our names are common enough to be theirs too.
import { checkOpenOptions } from '../../api/check-options.js'
import type { OpenOptions as StoreOptions } from '../../api/options.js'
import type { Warn } from '../../base/warnings.js'
import { messageOf } from '../../errors.js'
import type { OpenOptions } from './api.js'

/**
 * How PactLevel treats each option of `open`. A new option does not compile until it is here.
 * - `own`: It is honoured, a wrong value is an error, and hooks do not see it.
 * - `common`: It is honoured if its value is right, and else may be meant for another library.
 * - `ignored`: It concerns transactions.
 */
const TREATMENTS = {
  recovery: 'own',
  durability: 'own',
  mirror: 'own',
  onWarning: 'own',
  onProgress: 'own',
  readOnly: 'common',
  create: 'common',
  wait: 'common',
  memoryLimit: 'common',
  concurrency: 'ignored',
  deadlock: 'ignored',
  lockTimeout: 'ignored',
} as const satisfies Record<keyof StoreOptions, string>

type Treatment = (typeof TREATMENTS)[keyof StoreOptions]

export function splitOptions(options: OpenOptions): [ours: OpenOptions, others: OpenOptions] {
  const others = { ...options }
  for (const name of namesOf('own')) Reflect.deleteProperty(others, name)
  return [Object.fromEntries([...given(options, 'own'), ...given(options, 'common')]), others]
}

export function storeOptionsIn(options: OpenOptions): StoreOptions {
  const common = given(options, 'common').filter((option) => problemWith(option) === undefined)
  const checked = checkOpenOptions(Object.fromEntries([...given(options, 'own'), ...common]))
  return { ...checked, create: checked.create !== false && options.createIfMissing !== false }
}

export function warnOfIgnored(options: OpenOptions, warn: Warn): void {
  for (const problem of given(options, 'common').map(problemWith)) {
    if (problem !== undefined) warn('PACT_OPTION_IGNORED', `${problem}. PactLevel ignores it.`)
  }
  const names = given(options, 'ignored').map(([name]) => name)
  if (names.length === 0) return
  const message =
    `PactLevel ignores ${names.join(' and ')}, because it has no transactions: its writes take ` +
    'effect in the order of the calls. For transactions, use open().'
  warn('PACT_OPTION_IGNORED', message)
}

function namesOf(treatment: Treatment): string[] {
  return Object.entries(TREATMENTS).flatMap(([name, its]) => (its === treatment ? [name] : []))
}

/** `null` counts as not given, since Level itself is that lenient. */
function given(options: OpenOptions, treatment: Treatment): [string, unknown][] {
  return namesOf(treatment)
    .map((name): [string, unknown] => [name, Reflect.get(options, name)])
    .filter(([, value]) => value !== undefined && value !== null)
}

function problemWith([name, value]: [string, unknown]): string | undefined {
  try {
    checkOpenOptions({ [name]: value })
    return undefined
  } catch (error) {
    return messageOf(error)
  }
}
