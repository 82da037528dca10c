// @ts-check
import * as speed from './speed.js'
import * as survival from './survival.js'

/**
 * @typedef {object} Row
 * @property {string} title
 * @property {number} size The smaller of the two values of N.
 * @property {import('./trial.js').Workload} workload
 * @property {import('pactdb').OpenOptions} [options]
 * @property {string[]} [nodeFlags]
 * @property {boolean} [runsOnce] True if it reports peak memory or disk, which a repeat would spoil.
 */

/** @type {Record<string, import('pactdb').OpenOptions>} */
const VARIANTS = {
  optimistic: { concurrency: 'optimistic' },
  timestamp: { concurrency: 'timestamp' },
  shadow: { recovery: 'shadow' },
}

/**
 * By the names that `--rows` takes.
 * @type {Record<string, Row>}
 */
export const ROWS = {
  ...withVariants('prefixes', Object.keys(VARIANTS), {
    title: 'N transactions each scan a prefix, await, and write',
    size: 1000,
    workload: speed.scanOwnPrefixes,
  }),
  ...withVariants('queue', Object.keys(VARIANTS), {
    title: 'one transaction deletes the first key N times',
    size: 1000,
    workload: speed.drainQueue,
  }),
  ...withVariants('own-writes', Object.keys(VARIANTS), {
    title: 'one transaction writes and scans N prefixes',
    size: 1000,
    workload: speed.scanOwnWrites,
  }),
  'many-keys': {
    title: 'N transactions wait for a key each',
    size: 1000,
    workload: speed.waitForOwnKeys,
  },
  'one-key': {
    title: 'N transactions wait for one key',
    size: 1000,
    workload: speed.waitForOneKey,
  },
  ...withVariants('watchers', ['shadow'], {
    title: 'N watchers of a prefix each get a commit',
    size: 1000,
    workload: speed.watchOwnPrefixes,
  }),
  opens: { title: 'N calls of open on one directory', size: 20, workload: speed.openAtOnce },
  federation: {
    title: 'N two-node transactions at once',
    size: 8000,
    workload: speed.commitOnTwoNodes,
  },
  'unread-watcher': {
    title: 'N commits with an unread watcher, in a heap of 192 MiB',
    size: 52_000,
    workload: survival.leaveWatcherUnread,
    nodeFlags: ['--max-old-space-size=192'],
    runsOnce: true,
  },
  convert: {
    title: `convert a log of N 1 KB values, in ${survival.COMMAND_MEMORY_MIB} MiB`,
    size: 70_000,
    workload: survival.convertLargeLog,
    runsOnce: true,
  },
  export: {
    title: `export a log of N 1 KB values, in ${survival.COMMAND_MEMORY_MIB} MiB`,
    size: 70_000,
    workload: survival.exportLargeLog,
    runsOnce: true,
  },
  'long-array': {
    title: 'import an array of N elements',
    size: 14_000_000,
    workload: survival.importLongArray,
    runsOnce: true,
  },
  ...withVariants('delete-all', ['shadow'], {
    title: 'load N 1 KB values, and delete them all',
    size: 10_000,
    workload: survival.deleteEverything,
    runsOnce: true,
  }),
}

/**
 * A row with the default options, followed by a copy for each of the named `VARIANTS`.
 * @param {string} name
 * @param {string[]} variants
 * @param {Row} row
 * @returns {Record<string, Row>}
 */
function withVariants(name, variants, row) {
  const copies = variants.map((variant) => [
    `${name}-${variant}`,
    { ...row, title: `the same, '${variant}'`, options: VARIANTS[variant] },
  ])
  return { [name]: row, ...Object.fromEntries(copies) }
}
