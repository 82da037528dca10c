import { randomInt } from 'node:crypto'
import { existsSync, mkdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { accepting, listOf, oneOf, positive, readFlags, refuse, wholeNumber } from '../flags.js'
import { SCRATCH_FLAG } from '../scratch.js'

const METHODS = ['pactdb', 'pactdb-shadow']
export const PEERS = ['better-sqlite3', 'lmdb', 'level']

/** The flags, and from them which stores are killed how often, and which have restarts timed. */
export function readSettings() {
  const flags = readFlags({
    kills: { read: wholeNumber(1), default: '1000' },
    'peer-kills': { read: wholeNumber(1) },
    'kill-objects': { read: wholeNumber(2), default: '5000' },
    seed: { read: wholeNumber(0), default: String(randomInt(2 ** 31)) },
    only: { read: listOf(oneOf([...METHODS, ...PEERS, 'redis'])) },
    mirror: {},
    history: {},
    encryption: {},
    shared: {},
    patience: { read: positive },
    adapter: { read: accepting('the path of a module', existsSync) },
    part: { read: oneOf(['kills', 'restart']) },
    sizes: { read: listOf(wholeNumber(2)), default: '10000,100000,1000000' },
    'log-lengths': { read: listOf(wholeNumber(0)), default: '0,10000,20000' },
    'log-objects': { read: wholeNumber(2), default: '100000' },
    rounds: { read: wholeNumber(1), default: '3' },
    out: { read: accepting('a directory', Boolean), default: join(import.meta.dirname, 'results') },
    dir: SCRATCH_FLAG,
  })
  if (flags.adapter && (flags.only || flags.mirror || flags.part === 'restart')) {
    refuse('--adapter is killed alone: it does not go with --only, --mirror or --part restart.')
  }
  const features = { hasHistory: flags.history, isEncrypted: flags.encryption }
  const hasFeatures = flags.history || flags.encryption || flags.shared
  if (
    hasFeatures &&
    (flags.part === 'restart' || flags.only?.some((name) => !METHODS.includes(name)))
  ) {
    const names = flags.shared ? '--shared goes' : '--history and --encryption go'
    refuse(`${names} only with the kills of pactdb and pactdb-shadow.`)
  }
  if (flags.patience && !flags.shared) refuse('--patience goes only with --shared.')
  const chosen = (names) => names.filter((name) => !flags.only || flags.only.includes(name))
  const ours = chosen(METHODS).flatMap((name) => (flags.mirror ? [name, `${name}-mirror`] : name))
  const peers = flags.adapter || hasFeatures ? [] : chosen(PEERS)
  const subjects = flags.part === 'restart' ? [] : subjectsToKill(ours, peers, flags)
  const killed = subjects.map((subject) => ({ ...subject, ...features }))
  const isTimed = flags.part !== 'kills' && !flags.adapter && !hasFeatures
  const timed = isTimed ? [...ours, ...peers, ...chosen(['redis'])] : []
  if (killed.length + timed.length === 0) refuse('Redis is only in the restart part.')
  try {
    mkdirSync(flags.out, { recursive: true })
  } catch (error) {
    refuse(`--out takes a directory: ${error.message}`)
  }
  return { ...flags, killed, timed }
}

function subjectsToKill(ours, peers, { kills, adapter, ...flags }) {
  if (adapter) {
    return [{ name: basename(adapter, '.js'), adapter: pathToFileURL(adapter).href, kills }]
  }
  const subject = (name, kills) => ({
    name,
    adapter: import.meta.resolve(`../stores/${name}.js`),
    kills,
  })
  return [
    ...ours.map((name, i) => subject(name, Math.floor((kills + i) / ours.length))),
    ...peers.map((name) => subject(name, flags['peer-kills'] ?? Math.ceil(kills / 20))),
  ]
}
