import { randomInt } from 'node:crypto'
import { listOf, oneOf, positive, readFlags, refuse, wholeNumber } from '../flags.js'
import { SCRATCH_FLAG } from '../scratch.js'
import { FAULT_KINDS } from './faults.js'

const FLAGS = {
  nodes: { read: wholeNumber(2), default: '3', help: 'processes, each with a store' },
  seconds: { read: positive, default: '30', help: 'how long the load and the faults go on' },
  clients: { read: wholeNumber(1), default: '3', help: 'transactions at once, for each node' },
  seed: { read: wholeNumber(0), help: 'fixes the plans and the faults (default: random)' },
  recovery: {
    read: oneOf(['log', 'shadow', 'mixed']),
    default: 'mixed',
    help: 'log, shadow, or mixed for each in turn',
  },
  timeout: { read: wholeNumber(100), default: '500', help: "the nodes' timeout, in ms" },
  faults: {
    read: listOf(oneOf([...FAULT_KINDS, 'none'])),
    default: FAULT_KINDS.join(),
    help: 'some of these, or none',
  },
  dir: { ...SCRATCH_FLAG, help: 'where the stores are made' },
  json: { help: 'print the report as JSON' },
  help: { help: 'print this' },
}

export function readSettings() {
  const { help, seed = randomInt(2 ** 31), faults, ...flags } = readFlags(FLAGS)
  if (help) {
    console.log(usage())
    process.exit(0)
  }
  if (faults.includes('none') && faults.length > 1) refuse('--faults takes none only by itself.')
  return { ...flags, seed, faults: faults.filter((kind) => kind !== 'none') }
}

function usage() {
  const lines = Object.entries(FLAGS).map(
    ([name, flag]) =>
      `  --${name.padEnd(10)}${flag.help}${flag.default ? ` (default: ${flag.default})` : ''}`,
  )
  return [
    'Usage: npm run rig -- [flags]\n',
    'Runs federated nodes under load and faults, then checks their history. See docs/rig.md.\n',
    ...lines,
  ].join('\n')
}
