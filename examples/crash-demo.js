// Kills a busy bank with SIGKILL, opens its store again, and audits it.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'pactdb'

const ACCOUNTS = 1000
const OPENING_BALANCE = 1000
const CLIENTS = 64

const scratch = mkdtempSync(join(tmpdir(), 'pactdb-demo-'))
const directory = join(scratch, 'bank')
const number = (n) => n.toLocaleString('en-US')

try {
  console.log(
    `${CLIENTS} clients move money among ${number(ACCOUNTS)} accounts in a child process.`,
  )
  const acknowledged = await runAndKillBank()
  console.log(
    `It was killed with SIGKILL after it had acknowledged ${number(acknowledged.length)} transfers.`,
  )

  const start = performance.now()
  const db = await open(directory, { onWarning: ({ message }) => console.log(message) })
  const elapsed = (performance.now() - start).toFixed(0)
  console.log(`Recovery took ${elapsed} ms and restored ${number(db.size)} objects.\n`)

  for (const [holds, claim] of audit(db, acknowledged)) {
    console.log(`${holds ? 'ok    ' : 'FAILED'} ${claim}`)
    if (!holds) process.exitCode = 1
  }
  await db.close()
} finally {
  rmSync(scratch, { recursive: true, force: true })
}

/** The acknowledgements go to a file outside the store, which the kill cannot take back. */
async function runAndKillBank() {
  const receipts = join(scratch, 'acknowledged.txt')
  const output = openSync(receipts, 'w')
  const words = [
    join(import.meta.dirname, 'bank.js'),
    directory,
    ACCOUNTS,
    OPENING_BALANCE,
    CLIENTS,
  ]
  const bank = spawn(process.execPath, words.map(String), { stdio: ['ignore', output, 'inherit'] })
  closeSync(output)
  const exited = once(bank, 'exit')
  while (statSync(receipts).size === 0 && bank.exitCode === null) await sleep(10)
  await sleep(1000 + 500 * Math.random())
  bank.kill('SIGKILL')
  const [, signal] = await exited
  if (signal !== 'SIGKILL') throw new Error('The bank ended before it could be killed')
  return readFileSync(receipts, 'utf8').split('\n').slice(0, -1)
}

function audit(db, acknowledged) {
  const balances = [...db.range({ prefix: 'account:' })]
  const total = balances.reduce((sum, [, balance]) => sum + balance, 0)
  const found = acknowledged.filter((id) => db.has(id)).length

  // A transfer that was stored in part would set the ledger apart from the balances.
  const ledger = new Map(balances.map(([key]) => [key, OPENING_BALANCE]))
  for (const [, { from, to, amount }] of db.range({ prefix: 'transfer:' })) {
    ledger.set(from, ledger.get(from) - amount)
    ledger.set(to, ledger.get(to) + amount)
  }
  const agreeing = balances.filter(([key, balance]) => ledger.get(key) === balance).length

  const expected = ACCOUNTS * OPENING_BALANCE
  return [
    [
      found > 0 && found === acknowledged.length,
      `${number(found)} of ${number(acknowledged.length)} acknowledged transfers are there`,
    ],
    [total === expected, `the money adds up to ${number(total)} of ${number(expected)}`],
    [
      agreeing === ACCOUNTS,
      `${number(agreeing)} of ${number(ACCOUNTS)} balances match the recorded transfers`,
    ],
  ]
}
