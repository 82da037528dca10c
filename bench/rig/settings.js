import { randomInt } from 'node:crypto'
import { listOf, oneOf, positive, readFlags, refuse, wholeNumber } from '../flags.js'
import { SCRATCH_FLAG } from '../scratch.js'
import { FAULT_KINDS } from './faults.js'
import { SERVERS, serversUsedBy } from './servers.js'

const FLAGS = {
  nodes: { read: wholeNumber(2), default: '3', help: 'processes, each with a store' },
  seconds: { read: positive, default: '30', help: 'how long the load and the faults go on' },
  cover: { help: 'go on after that until each workload and fault has run' },
  clients: { read: wholeNumber(1), default: '3', help: 'transactions at once, for each node' },
  seed: { read: wholeNumber(0), help: 'fixes the plans and the faults (default: random)' },
  recovery: {
    read: oneOf(['log', 'shadow', 'mixed']),
    default: 'mixed',
    help: 'log, shadow, or mixed for each in turn',
  },
  timeout: { read: wholeNumber(100), default: '500', help: "the nodes' timeout, in ms" },
  transport: { read: oneOf(['tcp', 'nats']), default: 'tcp', help: 'tcp or nats' },
  decisions: { read: oneOf(['store', 'etcd']), default: 'store', help: 'store or etcd' },
  commit: { read: oneOf(['2pc', '3pc']), default: '2pc', help: '2pc or 3pc' },
  postgres: { help: 'give each node a PostgreSQL participant' },
  faults: {
    read: listOf(oneOf([...FAULT_KINDS, 'none'])),
    help: `some of ${FAULT_KINDS.join()}, or none (default: all that apply)`,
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
  if (flags.commit === '3pc' && flags.decisions === 'etcd') {
    refuse('Choose --commit 3pc or --decisions etcd, which do the same job.')
  }
  const used = serversUsedBy(flags)
  const kinds = chooseFaults(faults, used)
  const missing = used.map((name) => SERVERS[name].whyMissing()).filter(Boolean)
  if (missing.length > 0) refuse(missing.join('\n'))
  return { ...flags, seed, faults: kinds }
}

function chooseFaults(asked, serversUsed) {
  const applies = (kind) => !(kind in SERVERS) || serversUsed.includes(kind)
  if (asked === undefined) return FAULT_KINDS.filter(applies)
  if (asked.includes('none') && asked.length > 1) refuse('--faults takes none only by itself.')
  const idle = asked.find((kind) => !applies(kind))
  if (idle !== undefined) refuse(`--faults ${idle} needs ${SERVERS[idle].flag}.`)
  return asked.filter((kind) => kind !== 'none')
}

function usage() {
  const lines = Object.entries(FLAGS).map(
    ([name, flag]) =>
      `  --${name.padEnd(11)}${flag.help}${flag.default ? ` (default: ${flag.default})` : ''}`,
  )
  return [
    'Usage: npm run rig -- [flags]\n',
    'Runs federated nodes under load and faults, then checks their history. See docs/internals/rig.md.\n',
    ...lines,
  ].join('\n')
}
