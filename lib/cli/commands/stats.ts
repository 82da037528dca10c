import type { Command } from 'commander'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { showText } from '../keys.js'
import { count, report } from '../output.js'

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
  const { method: recovery, objects, liveBytes, diskBytes } = store
  const { inDoubt, clean, bytesTrimmed: tornBytes } = store.recovery
  const node = nodeNameIn(store.metadata)
  await report(
    flags,
    { recovery, node, objects, liveBytes, diskBytes, inDoubt, clean, tornBytes },
    `recovery   ${recovery}`,
    ...(node === undefined ? [] : [`node       ${showText(node)}`]),
    `objects    ${objects.toLocaleString('en-US')}`,
    `live data  ${count(liveBytes, 'byte')}`,
    `on disk    ${count(diskBytes, 'byte')}`,
    `in doubt   ${count(inDoubt, 'transaction')}`,
    `clean      ${clean ? 'yes' : 'no: a writer is at work, or ended without closing'}`,
    ...(tornBytes === 0 ? [] : [`torn tail  ${count(tornBytes, 'byte')}`]),
  )
}
