import type { Command } from 'commander'
import type { RecoveryMethod } from '../../api/options.js'
import { intoArgument, recoveryOption, storeCommand, type CommonFlags } from '../arguments.js'
import { copyAndReport, whileCopying } from '../copy.js'

const OTHER_METHOD = { log: 'shadow', shadow: 'log' } as const

/** Adds `pactdb convert`, which is a backup with another recovery method. */
export function addConvert(program: Command): void {
  storeCommand(program, 'convert', 'copy a store to a new one with the other recovery method', [
    'pactdb convert ./data ./data-shadow',
    'pactdb convert ./data ./data-log --recovery log',
  ])
    .addArgument(intoArgument())
    .addOption(recoveryOption('the method of the copy, by default the other'))
    .action((directory: string, into: string, flags: CommonFlags & { recovery?: RecoveryMethod }) =>
      whileCopying(into, () =>
        copyAndReport(directory, into, flags, (own) => flags.recovery ?? OTHER_METHOD[own]),
      ),
    )
}
