import { diagnosisOf, messageOf, type Remedy } from '../errors.js'

/** The engine's advice names options and methods. These are the same steps at a shell. */
const SHELL_ADVICE: Record<Remedy, string> = {
  'stop-other-writer':
    'Stop that program, make the change through it, or have it open the store with shared: true. Commands that only read work beside it.',
  'create-store': 'Check the path. Only put and import make a store.',
  'keep-method': 'Leave --recovery out, or make a copy with pactdb convert.',
  'decide-prepared': 'See pactdb in-doubt and pactdb resolve.',
  permissions: 'Check the permissions.',
  salvage:
    'Keep a copy of the directory. Restore the store from its history directory or a backup, or run pactdb salvage.',
  reopen: 'then run the command again.',
  'use-shadow': "Move to the recovery method 'shadow' with pactdb convert.",
  'give-key': 'Name the file that holds its key with --key-file.',
  'drop-key': 'Leave --key-file out, or make an encrypted copy with pactdb convert --new-key-file.',
  'close-to-rotate':
    'Check the key file. To rotate the key, first close the store in every process that shares it.',
  'check-key':
    'Check the key file. Until pactdb checkpoint has ended a rotation, give the old key with a second --key-file.',
}

/** The message of an error, a warning or a problem of `verify`, with advice that suits a shell. */
export function forShell(error: unknown): string {
  const { problem = messageOf(error), remedy } = diagnosisOf(error) ?? {}
  const message = remedy === undefined ? problem : `${problem} ${SHELL_ADVICE[remedy]}`
  if (!(error instanceof Error) || error.cause === undefined) return message
  // An error may quote its cause's message whole, and the advice in that is reworded too.
  return message.replace(messageOf(error.cause), () => forShell(error.cause))
}
