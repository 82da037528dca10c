import type { Command } from 'commander'
import type { TransactionOfProcess } from '../../engine/index.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { showText } from '../keys.js'
import { keyJson } from '../log-json.js'
import { note, print, printLines, stdoutIsTerminal } from '../output.js'
import { showAwaitedKey } from '../sharing.js'
import { openTransactions } from '../stores.js'

const HEADINGS = ['PROCESS', 'ID', 'LABEL', 'AGE', 'TRIES', 'WAITING FOR']

/** Adds `pactdb transactions`, which lists who holds or awaits the locks of a shared store. */
export function addTransactions(program: Command): void {
  storeCommand(program, 'transactions', "print a live shared store's open transactions", [
    'pactdb transactions ./data',
    'pactdb transactions ./data --json',
  ]).action(transactions)
}

async function transactions(directory: string, flags: CommonFlags): Promise<void> {
  const all = await openTransactions(directory, flags)
  if (flags.json) await print(`[${all.map(toJson).join(',')}]`)
  else if (all.length > 0) await printLines(toTable([HEADINGS, ...all.map(toRow)]))
  else if (stdoutIsTerminal) note('No transaction is open.')
}

function toJson({ process, id, label, ageMs, tries, waitingFor }: TransactionOfProcess): string {
  const json = JSON.stringify({ process, id, label, ageMs: Math.round(ageMs), tries })
  if (waitingFor === undefined) return json
  const key = keyJson(Buffer.from(waitingFor.key).toString('latin1'))
  return `${json.slice(0, -1)},"waitingFor":{"key":${key},"holder":${JSON.stringify(waitingFor.holder)}}}`
}

function toRow({ process, id, label, ageMs, tries, waitingFor }: TransactionOfProcess): string[] {
  return [
    String(process ?? '-'),
    showText(id),
    label === undefined ? '-' : showText(label),
    `${(ageMs / 1000).toFixed(1)} s`,
    String(tries),
    waitingFor ? `${showAwaitedKey(waitingFor.key)}, held by ${showText(waitingFor.holder)}` : '-',
  ]
}

function toTable(rows: readonly string[][]): string[] {
  const widths = HEADINGS.map((_, i) => rows.reduce((max, row) => Math.max(max, row[i].length), 0))
  return rows.map((row) =>
    row
      .map((cell, i) => cell.padEnd(widths[i]))
      .join('  ')
      .trimEnd(),
  )
}
