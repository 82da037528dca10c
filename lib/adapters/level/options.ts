import { checkOpenOptions } from '../../api/check-options.js'
import type { OpenOptions as StoreOptions } from '../../api/options.js'
import type { Warn } from '../../base/warnings.js'
import type { OpenOptions } from './api.js'

/** Whether PactLevel honours each option of `open`. A new option does not compile until it is here. */
const IS_HONOURED: Record<keyof StoreOptions, boolean> = {
  recovery: true,
  durability: true,
  mirror: true,
  readOnly: true,
  create: true,
  wait: true,
  memoryLimit: true,
  onWarning: true,
  onProgress: true,
  concurrency: false,
  deadlock: false,
  lockTimeout: false,
}

const HONOURED = Object.entries(IS_HONOURED).flatMap(([name, is]) => (is ? [name] : []))
const IGNORED = Object.keys(IS_HONOURED).filter((name) => !HONOURED.includes(name))

/** Options that are not ours are no error: Level's libraries pass their own through a database. */
export function splitOptions(options: OpenOptions): [ours: OpenOptions, others: OpenOptions] {
  const ours = HONOURED.map((name): [string, unknown] => [name, Reflect.get(options, name)])
  const others = { ...options }
  for (const name of HONOURED) Reflect.deleteProperty(others, name)
  return [Object.fromEntries(ours), others]
}

/** `null` counts as not given, since Level itself is that lenient. */
export function storeOptionsIn(options: OpenOptions): StoreOptions {
  const [ours] = splitOptions(options)
  const checked = checkOpenOptions(
    Object.fromEntries(Object.entries(ours).filter(([, value]) => value !== null)),
  )
  return { ...checked, create: checked.create !== false && options.createIfMissing !== false }
}

export function warnOfIgnored(options: OpenOptions, warn: Warn): void {
  const given = IGNORED.filter((name) => (Reflect.get(options, name) ?? undefined) !== undefined)
  if (given.length === 0) return
  const message =
    `PactLevel ignores ${given.join(' and ')}, because it has no transactions: its writes take ` +
    'effect in the order of the calls. For transactions, use open().'
  warn('PACT_OPTION_IGNORED', message)
}
