import type { Command } from 'commander'
import { isUnderKey, system } from '../../engine/index.js'
import { quote } from '../../errors.js'
import { mirrorOption, storeCommand, type WriteFlags } from '../arguments.js'
import { count, report, showProgress } from '../output.js'
import { isStdin } from '../stdin.js'
import { withWriter } from '../stores.js'

const TICK_MS = 120

interface Flags extends WriteFlags {
  keyFile?: string[]
}

/** Adds `pactdb checkpoint`, which rewrites a store's files with only the live data. */
export function addCheckpoint(program: Command): void {
  storeCommand(
    program,
    'checkpoint',
    "rewrite a store's files without old versions, and under the first key",
    [
      'pactdb checkpoint ./data',
      'pactdb checkpoint /disk1/data --mirror /disk2/data',
      'pactdb checkpoint ./data --key-file new.key --key-file old.key',
    ],
  )
    .addOption(mirrorOption())
    .action(checkpoint)
}

async function checkpoint(directory: string, flags: Flags): Promise<void> {
  const { encryption, keyFile = [] } = flags
  const rotated = keyFile.length > 1 && !(await isUnderKey(system, directory, { encryption }))
  const sizes = await withWriter(directory, flags, async (db) => {
    const diskBytesBefore = db.stats().diskBytes
    // The engine reports no progress for a checkpoint, so the bar shows the seconds that have
    // passed.
    const start = performance.now()
    const tick = (): void => {
      showProgress('checkpoint', Math.floor((performance.now() - start) / 1000), undefined, 's')
    }
    const timer = setInterval(tick, TICK_MS)
    await db.checkpoint().finally(() => clearInterval(timer))
    return { diskBytesBefore, diskBytes: db.stats().diskBytes }
  })
  const [before, after] = [count(sizes.diskBytesBefore, 'byte'), count(sizes.diskBytes, 'byte')]
  const text = `The files went from ${before} to ${after}.`
  if (encryption === undefined) await report(flags, sizes, text)
  else await report(flags, { ...sizes, rotated }, `${text} ${describeKey(keyFile, rotated)}`)
}

function describeKey([first, ...others]: readonly string[], rotated: boolean): string {
  const key = isStdin(first) ? 'the key on stdin' : `the key in ${quote(first)}`
  if (rotated) return `They were rotated to ${key}.`
  const advice = others.length > 0 ? ' To rotate, name the new key first.' : ''
  return `They were already under ${key}.${advice}`
}
