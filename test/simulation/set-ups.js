// What a seed stands for: a set-up, which is the kind of store, and a scenario, which is what
// happens to it.

/** The store's directory, and its mirror's. */
export const DIRECTORIES = ['/home/app/data', '/mnt/spare/data']
const HISTORY_DIRECTORY = '/mnt/backup/history'

const SCENARIOS = ['crashEverywhere', 'failEverywhere', 'wander']
export const BASIC_SET_UPS = ['log', 'shadow', 'log+mirror', 'shadow+mirror']
const FEATURES = [
  'history',
  'history-directory',
  'encryption',
  'history+encryption',
  'history-directory+encryption',
  'upgrade',
  'upgrade+history',
]
export const SET_UPS = [
  ...BASIC_SET_UPS,
  ...FEATURES.flatMap((features) => BASIC_SET_UPS.map((basic) => `${basic}+${features}`)),
]

/** The seeds below this one have only the basic set-ups. */
export const FIRST_FULL_SEED = 1_200_000_000

/** Seeds in a row have each scenario on each set-up. */
export function describeSeed(seed) {
  const setUps = seed < FIRST_FULL_SEED ? BASIC_SET_UPS : SET_UPS
  const setUp = setUps[Math.floor(seed / SCENARIOS.length) % setUps.length]
  return { setUp, scenario: SCENARIOS[seed % SCENARIOS.length] }
}

/** Takes the name of a set-up apart. */
export function featuresOf(setUp) {
  const [recovery, ...parts] = setUp.split('+')
  return {
    recovery,
    isBasic: BASIC_SET_UPS.includes(setUp),
    isMirrored: parts.includes('mirror'),
    hasHistory: setUp.includes('history'),
    historyDirectory: parts.includes('history-directory') ? HISTORY_DIRECTORY : undefined,
    isEncrypted: parts.includes('encryption'),
    isUpgraded: parts.includes('upgrade'),
  }
}

/** The set-up with this name, or else all whose names contain it. */
export function setUpsNamed(name) {
  return SET_UPS.includes(name) ? [name] : SET_UPS.filter((setUp) => setUp.includes(name))
}
