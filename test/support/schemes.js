/** The options of `open` for each scheme, and for each deadlock policy of locking. */
export const SCHEMES = {
  locking: {},
  'wound-wait': { deadlock: 'wound-wait' },
  'wait-die': { deadlock: 'wait-die' },
  timeout: { deadlock: 'timeout' },
  optimistic: { concurrency: 'optimistic' },
  timestamp: { concurrency: 'timestamp' },
}

/** What a test gets unless it asks. `test/conformance/` runs the same tests under the others. */
export const SCHEME = process.env.SCHEME ?? 'locking'

if (!Object.hasOwn(SCHEMES, SCHEME))
  throw new TypeError(`SCHEME must be one of ${Object.keys(SCHEMES)}`)

/** Under 'timeout' each deadlock costs a whole `lockTimeout`, so on a real clock it is short. */
export function optionsOf(scheme) {
  return { ...SCHEMES[scheme], ...(scheme === 'timeout' && { lockTimeout: 200 }) }
}

/** What a `begin()` transaction gets when it gives way. */
export const CODE_OF_CONFLICT = SCHEME === 'timeout' ? 'PACT_TIMEOUT' : 'PACT_CONFLICT'

const NO_TEST = { test: () => undefined }

/** For a test of who waits or gives way, which is each scheme's own affair. */
export function under(t, ...schemes) {
  return schemes.includes(SCHEME) ? t : NO_TEST
}

export function unless(t, ...schemes) {
  return schemes.includes(SCHEME) ? NO_TEST : t
}
