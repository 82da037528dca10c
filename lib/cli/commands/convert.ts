import { Option, type Command } from 'commander'
import type { RecoveryMethod } from '../../api/options.js'
import { intoArgument, recoveryOption, storeCommand } from '../arguments.js'
import { copyAndReport, whileCopying, type CopyFlags } from '../copy.js'
import { keyFileOption } from '../key-file.js'
import { warn } from '../output.js'

const OTHER_METHOD = { log: 'shadow', shadow: 'log' } as const

interface Flags extends CopyFlags {
  recovery?: RecoveryMethod
}

/** Adds `pactdb convert`, which is a backup with another recovery method or another key. */
export function addConvert(program: Command): void {
  storeCommand(program, 'convert', 'copy a store with the other recovery method, or another key', [
    'pactdb convert ./data ./data-shadow',
    'pactdb convert ./data ./data-log --recovery log',
    'pactdb convert ./data ./encrypted --new-key-file store.key',
    'pactdb convert ./encrypted ./plain --key-file store.key --decrypt',
  ])
    .addArgument(intoArgument())
    .addOption(
      recoveryOption(
        'the method of the copy, by default the other, or the same if the key changes',
      ),
    )
    .addOption(keyFileOption('--new-key-file', 'encrypt the copy with the key in this file'))
    .addOption(new Option('--decrypt', 'write a copy with no encryption').conflicts('newKeyFile'))
    .action((directory: string, into: string, flags: Flags) =>
      whileCopying(into, () => convert(directory, into, flags)),
    )
}

async function convert(directory: string, into: string, flags: Flags): Promise<void> {
  const { hadHistory } = await copyAndReport(directory, into, flags, (own) => methodOf(own, flags))
  if (!hadHistory) return
  warn(
    'The copy keeps no history: it has none of the past commits, and history is off. Its program ' +
      'turns that on with the history option of open(), and any history directory must be a new one.',
  )
}

function methodOf(
  own: RecoveryMethod,
  { recovery, newEncryption, decrypt }: Flags,
): RecoveryMethod {
  return recovery ?? (newEncryption || decrypt ? own : OTHER_METHOD[own])
}
