import { hash } from '../noise.js'
import { manyShapes, tenFields } from './records.js'

/** Each says which read and which write it makes, and what share of its operations are reads. */
const MIXES = {
  A: { about: '50% reads, 50% updates', reads: 0.5, read: 'read', write: 'put' },
  B: { about: '95% reads, 5% updates', reads: 0.95, read: 'read', write: 'put' },
  C: { about: 'only reads', reads: 1, read: 'read' },
  F: { about: '50% reads, 50% read-modify-writes', reads: 0.5, read: 'read', write: 'increment' },
  E: { about: '95% short scans, 5% inserts', reads: 0.95, read: 'scan', write: 'insert' },
}

const orderedKey = (id) => `user${String(id).padStart(10, '0')}`
const digits = (seed) => hash(seed).toString(36).padStart(7, '0')
const randomKey = (id) => digits(3 * id) + digits(3 * id + 1) + digits(3 * id + 2)
const LONG_PREFIX = 'tenant/region/bucket/folder/'.repeat(17)

const BASE = {
  /** The number of records, as a share of `--objects`. */
  share: 1 / 10,
  /** Records in each transaction of the load. */
  batch: 10_000,
  keyOf: orderedKey,
  recordOf: tenFields(100),
  mixes: ['A'],
  /** What the peers are told, so that they can be set up for it. */
  hints: {},
}

/** The others are variants of the first. */
export const DATA_SETS = {
  small: { ...BASE, about: '100-byte values', mixes: Object.keys(MIXES) },
  random: { ...BASE, about: 'random keys', keyOf: randomKey, isUniform: true },
  long: {
    ...BASE,
    about: '500-byte keys',
    share: 1 / 20,
    keyOf: (id) => `${LONG_PREFIX}documents/${orderedKey(id)}`,
  },
  '1kb': {
    ...BASE,
    about: '1 KB values',
    share: 1 / 20,
    recordOf: tenFields(1000),
    hints: { hasLargeValues: true },
  },
  '100kb': {
    ...BASE,
    about: '100 KB values',
    share: 1 / 1000,
    batch: 100,
    recordOf: tenFields(100_000),
    hints: { hasLargeValues: true },
  },
  shapes: {
    ...BASE,
    about: 'many shapes',
    recordOf: manyShapes,
    // For these, this is as fast as JSON, and faster than msgpackr's maps or its default limit.
    hints: { encoder: { structures: [], maxSharedStructures: 8160 } },
  },
}

/** Maps the name of each row to its mix. The load comes first, and has none. */
export function workloadsOf({ about, mixes }) {
  const nameOf = (mix) => (mixes.length > 1 ? `${mix}: ${MIXES[mix].about}` : `${mix}, ${about}`)
  const named = mixes.map((mix) => [nameOf(mix), MIXES[mix]])
  return Object.fromEntries([[`loading, ${about}`], ...named])
}
