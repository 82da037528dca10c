// The options that all members of a shared store must have in common, so that a takeover changes
// nothing about how the store works. The first owner fixes them, and they last while any member lives.
import { checkOpenOptions } from '../api/check-options.js'
import type { OpenOptions } from '../api/options.js'
import {
  historyRequestOf,
  mirrorOf,
  notEncrypted,
  realPathOf,
  type LocalState,
  type RecoveryContext,
} from '../engine/index.js'
import { diagnosed, PactError, quote } from '../errors.js'
import { PROTOCOL_VERSION } from '../remote/channel.js'

const DEFAULTS = { durability: 'strict', concurrency: 'locking', deadlock: 'detect' } as const

/** What the members have agreed on. Its paths are absolute. */
export interface AgreedOptions {
  /** The options of the first owner. `lockTimeout` and `memoryLimit` are only defaults for others. */
  readonly options: Pick<
    OpenOptions,
    keyof typeof DEFAULTS | 'recovery' | 'mirror' | 'history' | 'lockTimeout' | 'memoryLimit'
  >
  /** Names the key that is written with, as a file's header does. It is 0 for a plain store. */
  readonly keyCheck: number
}

/** Describes the store that a first owner has opened with `given`. */
export function agreedOn(
  { keyring }: RecoveryContext,
  given: OpenOptions,
  { method, settings: { history } }: LocalState,
): AgreedOptions {
  return {
    options: {
      recovery: method,
      mirror: given.mirror,
      durability: given.durability ?? DEFAULTS.durability,
      concurrency: given.concurrency ?? DEFAULTS.concurrency,
      deadlock: given.deadlock ?? DEFAULTS.deadlock,
      history: history
        ? { maxAge: history.maxAge, maxBytes: history.maxBytes, directory: history.directory }
        : false,
      lockTimeout: given.lockTimeout,
      memoryLimit: given.memoryLimit,
    },
    keyCheck: keyring?.keyChecks[0] ?? 0,
  }
}

/** Returns the options with which a member that was opened with `given` follows or takes over. */
export function optionsUnder({ options }: AgreedOptions, given: OpenOptions): OpenOptions {
  return {
    ...given,
    ...options,
    lockTimeout: given.lockTimeout ?? options.lockTimeout,
    memoryLimit: given.memoryLimit ?? options.memoryLimit,
    // The store remembers its history, and a takeover must not make a store where one was removed.
    history: undefined,
    create: false,
  }
}

/** Rejects unless each option that is given, and the key, is the one that was agreed on. */
export async function checkAgreement(
  context: RecoveryContext,
  { options: agreed, keyCheck }: AgreedOptions,
  given: OpenOptions,
): Promise<void> {
  const { disk, directory } = context
  checkKey(context, keyCheck)
  const check = (name: string, theirs: unknown, ours: unknown): void => {
    if (ours !== undefined && ours !== theirs) throw disagreement(directory, name, theirs, ours)
  }
  const checkPath = async (name: string, theirs: unknown, ours: string | undefined) => {
    if (ours === undefined) return
    const real = typeof theirs === 'string' ? await realPathOf(disk, theirs) : undefined
    if (real !== (await realPathOf(disk, ours))) throw disagreement(directory, name, theirs, ours)
  }
  for (const name of ['recovery', 'durability', 'concurrency', 'deadlock'] as const)
    check(name, agreed[name], given[name])
  const mirror = await mirrorOf(context, given)
  await checkPath('mirror', agreed.mirror, mirror)

  const history = await historyRequestOf(context, mirror, given)
  check('history', Boolean(agreed.history), history && true)
  if (!history || typeof agreed.history !== 'object') return
  check('history.maxAge', agreed.history.maxAge, history.maxAge)
  check('history.maxBytes', agreed.history.maxBytes, history.maxBytes)
  await checkPath('history.directory', agreed.history.directory, history.directory)
}

/** A member with another current key would, as the owner, write files that the others cannot read. */
function checkKey({ directory, keyring }: RecoveryContext, keyCheck: number): void {
  if (keyCheck === (keyring?.keyChecks[0] ?? 0)) return
  if (keyCheck === 0) throw notEncrypted(directory)
  const [state, advice, remedy] = keyring
    ? (['under another key', ROTATE, 'close-to-rotate'] as const)
    : (['and no key was given', 'Give its key in the encryption option.', 'give-key'] as const)
  const problem = `${quote(directory)} is open and encrypted, ${state}. Nothing was changed.`
  throw diagnosed(new PactError('PACT_WRONG_KEY', `${problem} ${advice}`), { problem, remedy })
}

const ROTATE = 'Check the key. To rotate it, first close the store in every process.'

function disagreement(directory: string, name: string, theirs: unknown, ours: unknown): PactError {
  const show = (value: unknown): string =>
    typeof value === 'string' ? quote(value) : String(value)
  const found = theirs === undefined ? `no ${name}` : `${name}: ${show(theirs)}`
  const message =
    `${quote(directory)} is shared with ${found}, not ${show(ours)}. Nothing was changed. Leave ` +
    'the option out, or first close the store in every process.'
  return new PactError('PACT_FORMAT', message)
}

/** JSON has no `Infinity`, so that is written as `null`. */
export function formatAgreed(agreed: AgreedOptions): string {
  return JSON.stringify({ version: PROTOCOL_VERSION, ...agreed })
}

/** Returns `undefined` for a text that is still being written, and throws for another version's. */
export function parseAgreed(directory: string, text: string): AgreedOptions | undefined {
  let record: Record<string, unknown>
  try {
    record = Object(JSON.parse(text, (_, value: unknown) => value ?? Infinity)) as typeof record
  } catch {
    return undefined
  }
  const { version, options, keyCheck } = record
  let cause: unknown
  try {
    if (version === PROTOCOL_VERSION && typeof keyCheck === 'number')
      return { options: checkOpenOptions(options), keyCheck }
  } catch (error) {
    cause = error
  }
  const message =
    `${quote(directory)} is shared by a version of pactdb that this one cannot work with. Use ` +
    'the same version in every process.'
  throw new PactError('PACT_FORMAT', message, cause === undefined ? {} : { cause })
}
