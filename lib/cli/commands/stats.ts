import type { Command } from 'commander'
import { formatPosition, type Overview } from '../../engine/index.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { showText } from '../keys.js'
import { count, report } from '../output.js'

const UNITS = [
  ['day', 86_400_000],
  ['hour', 3_600_000],
  ['minute', 60_000],
  ['second', 1000],
] as const

/** Adds `pactdb stats`, which prints a summary of a store. */
export function addStats(program: Command): void {
  storeCommand(program, 'stats', "print a store's method, size and state", [
    'pactdb stats ./data',
    'pactdb stats ./data --json',
  ]).action(stats)
}

async function stats(directory: string, flags: CommonFlags): Promise<void> {
  const { nodeNameIn, overview } = await import('../engine.js')
  const store = await overview(directory, flags.encryption)
  const { method: recovery, objects, collections, liveBytes, diskBytes } = store
  const { inDoubt, clean, bytesTrimmed: tornBytes } = store.recovery
  const node = nodeNameIn(store.metadata)
  const position = formatPosition(store.position)
  // A plain store refuses a key, and an encrypted one does not open without it.
  const encrypted = flags.encryption !== undefined
  const kept = store.history
  const history = kept
    ? { maxAge: kept.maxAge, maxBytes: kept.maxBytes, directory: kept.directory }
    : null
  const besides = `, and ${count(collections, 'collection')}: see pactdb collections`
  await report(
    flags,
    {
      recovery,
      node,
      objects,
      ...(collections > 0 && { collections }),
      liveBytes,
      diskBytes,
      inDoubt,
      clean,
      tornBytes,
      position,
      encrypted,
      history,
    },
    `recovery   ${recovery}`,
    ...(node === undefined ? [] : [`node       ${showText(node)}`]),
    `objects    ${objects.toLocaleString('en-US')}${collections === 0 ? '' : besides}`,
    `live data  ${count(liveBytes, 'byte')}`,
    `on disk    ${count(diskBytes, 'byte')}`,
    `in doubt   ${count(inDoubt, 'transaction')}`,
    `clean      ${clean ? 'yes' : 'no: a writer is at work, or ended without closing'}`,
    ...(tornBytes === 0 ? [] : [`torn tail  ${count(tornBytes, 'byte')}`]),
    `position   ${position}`,
    `encrypted  ${encrypted ? 'yes' : 'no'}`,
    `history    ${historyText(store)}`,
  )
}

function historyText({ history }: Overview): string {
  if (history === undefined) return 'off'
  const { maxAge, maxBytes, directory } = history
  const [unit, length] = UNITS.find(([, ms]) => maxAge % ms === 0) ?? ['millisecond', 1]
  return [
    maxAge === Infinity ? 'no limit of age' : `for ${count(maxAge / length, unit)}`,
    maxBytes === Infinity ? 'no limit of size' : `within ${count(maxBytes, 'byte')}`,
    `in ${directory === undefined ? "the store's directory" : showText(directory)}`,
  ].join(', ')
}
