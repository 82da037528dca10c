// A transfer across three processes, whose coordinator is killed in mid-commit and restarted.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const NAMES = ['x', 'y', 'z']
const OPENING_BALANCE = 100
const PATIENCE_MS = 30_000

const scratch = mkdtempSync(join(tmpdir(), 'pactdb-demo-'))
const env = { ...process.env, PACT_SECRET: randomBytes(32).toString('hex') }
const peers = await findFreeAddresses()
const branches = {}
process.on('SIGINT', () => process.exit(130))
process.on('exit', () => {
  for (const { child } of Object.values(branches)) child.kill('SIGKILL')
  rmSync(scratch, { recursive: true, force: true, maxRetries: 3 })
})

console.log('\nThree branches of a bank, each a process with its own store, are joined over TCP.')
await Promise.all([start('x', { diesInMidCommit: true }), start('y'), start('z')])
show(await statesOf(NAMES))

console.log('In one transaction, x pays 20 to y and 10 to z. Both vote to commit.')
const answer = await ask('x', { payments: { y: 20, z: 10 } }).catch((error) => error.cause)
if (answer !== 'SIGKILL') throw new Error('x was not killed in mid-commit')
console.log('x saved its decision, and was killed with SIGKILL before it could tell them.')
const during = await statesOf(['y', 'z'])
show(during)

console.log('x is started again, and is given no instructions.')
await start('x')
const after = await waitUntilSettled()
show(after)

const balances = after.map(({ balance }) => balance).join(', ')
claim(
  during.every(({ balance, inDoubt }) => balance === OPENING_BALANCE && inDoubt.length === 1),
  'while x was down, y and z were in doubt and their balances unchanged',
)
claim(balances === '70, 120, 110', `the transfer is complete everywhere: ${balances}`)
claim(after.every(isSettled), 'nothing is left in doubt or undelivered')

for (const { child } of Object.values(branches)) child.disconnect()

async function start(name, options) {
  const directory = join(scratch, name)
  const settings = { name, directory, peers, openingBalance: OPENING_BALANCE, ...options }
  const program = join(import.meta.dirname, 'bank-branch.js')
  const child = fork(program, [JSON.stringify(settings)], { env })
  branches[name] = { child, exited: once(child, 'exit') }
  await nextMessage(name)
}

function ask(name, request) {
  branches[name].child.send(request)
  return nextMessage(name)
}

async function nextMessage(name) {
  const { child, exited } = branches[name]
  const failure = exited.then(([code, signal]) => {
    throw new Error(`The process of ${name} has ended`, { cause: signal ?? code })
  })
  const [message] = await Promise.race([once(child, 'message'), failure])
  return message
}

function statesOf(names) {
  return Promise.all(names.map((name) => ask(name, {})))
}

function isSettled({ inDoubt, undelivered }) {
  return inDoubt.length === 0 && undelivered === 0
}

async function waitUntilSettled() {
  const deadline = Date.now() + PATIENCE_MS
  for (;;) {
    const states = await statesOf(NAMES)
    if (states.every(isSettled) || Date.now() > deadline) return states
    await sleep(20)
  }
}

function show(states) {
  for (const { name, balance, inDoubt } of states) {
    const doubts = inDoubt.map(({ coordinator }) => `, in doubt and waiting for ${coordinator}`)
    console.log(`    ${name} has ${balance}${doubts.join('')}`)
  }
  console.log()
}

function claim(holds, text) {
  console.log(`${holds ? 'ok    ' : 'FAILED'} ${text}`)
  if (!holds) process.exitCode = 1
}

async function findFreeAddresses() {
  const servers = NAMES.map(() => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const addresses = servers.map((server, i) => [NAMES[i], `127.0.0.1:${server.address().port}`])
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return Object.fromEntries(addresses)
}
