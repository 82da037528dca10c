import { createInterface } from 'node:readline'
import { isatty } from 'node:tty'
import { Argument, type Command } from 'commander'
import type { InDoubt } from '../../api/transaction.js'
import { quote } from '../../errors.js'
import { mirrorOption, storeCommand, type WriteFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { note, report, warn } from '../output.js'
import { withWriter } from '../stores.js'

type Decision = 'commit' | 'abort'
const OUTCOME = { commit: 'committed', abort: 'aborted' } as const

/**
 * Adds `pactdb resolve`, with which an operator decides a transaction in the coordinator's place.
 */
export function addResolve(program: Command): void {
  storeCommand(program, 'resolve', 'commit or abort a transaction in doubt by hand, at a risk', [
    'pactdb resolve ./data order-17 commit',
    'pactdb resolve ./data order-17 abort --yes',
  ])
    .argument('<id>', 'an id that in-doubt prints')
    .addArgument(new Argument('<decision>', 'what to do with it').choices(['commit', 'abort']))
    .option('--yes', 'do not ask for confirmation')
    .addOption(mirrorOption())
    .action(resolve)
}

async function resolve(
  directory: string,
  given: string,
  decision: Decision,
  flags: WriteFlags & { yes?: boolean },
): Promise<void> {
  const id = await withWriter(directory, flags, async (db) => {
    const prepared = findNamed(db.inDoubt(), given)
    warnOfRisks(prepared, decision)
    const mustAsk = !flags.yes && isatty(0) && isatty(2)
    if (mustAsk && !(await confirm(decision))) {
      throw new Failure(EXIT.declined, 'The transaction stays in doubt.')
    }
    const { id } = prepared
    if (await (decision === 'commit' ? db.commitPrepared(id) : db.abortPrepared(id))) return id
    const message = `Another process has decided ${quote(id)} meanwhile, perhaps the other way. This command changed nothing.`
    throw new Failure(EXIT.notFound, message)
  })
  const outcome = OUTCOME[decision]
  await report(flags, { id, outcome }, `The transaction ${quote(id)} has ${outcome} in this store.`)
}

/**
 * Finds a transaction by its id, which may be given as it is or in the quotes that `in-doubt`
 * prints.
 */
function findNamed(inDoubt: readonly InDoubt[], given: string): InDoubt {
  const named = inDoubt.filter(({ id }) => id === given || quote(id, Infinity) === given)
  if (named.length === 1) return named[0]
  if (named.length === 0) {
    const message = `No transaction ${quote(given)} is in doubt. See pactdb in-doubt.`
    throw new Failure(EXIT.notFound, message)
  }
  const message =
    `${given} is the id of one transaction, and the quoted id of another. ` +
    `Give ${quote(given, Infinity)} for the first, or the second without quotes.`
  throw new Failure(EXIT.usage, message)
}

function warnOfRisks({ id, coordinator }: InDoubt, decision: Decision): void {
  const whose = coordinator === undefined ? '' : `, the node ${quote(coordinator)},`
  const other = decision === 'commit' ? 'abort' : 'commit'
  warn(
    `To ${decision} ${quote(id)} by hand cannot be undone. If its coordinator${whose} decides or ` +
      `has decided to ${other}, the outcome is split: ${OUTCOME[decision]} here and ` +
      `${OUTCOME[other]} elsewhere.`,
  )
  if (coordinator === undefined) return
  note(
    'No node will notice or mend a split. The other nodes are not told, and participants of this ' +
      'node are not affected. If the coordinator can come back, let it decide.',
  )
}

/** Asks the user on the terminal. The end of input counts as No. */
async function confirm(decision: Decision): Promise<boolean> {
  process.stderr.write(`Really ${decision} it? [y/N] `)
  const lines = createInterface({ input: process.stdin, terminal: false })
  try {
    for await (const line of lines) return /^y(es)?$/i.test(line.trim())
    note('')
    return false
  } finally {
    lines.close()
  }
}
