// One branch of a bank: a node with a single balance. federation-demo.js runs three of them.
import { open } from 'pactdb'
import { federate, tcp } from 'pactdb/federation'

const { name, directory, peers, openingBalance, diesInMidCommit } = JSON.parse(process.argv[2])

const db = await open(directory)
if (!db.has('balance')) await db.put('balance', openingBalance)

const transport = tcp({ listen: peers[name], peers, secret: process.env.PACT_SECRET })
const node = await federate(db, {
  name,
  transport: diesInMidCommit ? withSuddenDeath(transport) : transport,
})

/** `payments` maps the name of each other branch to what this one pays it. */
function pay(payments) {
  return node.transaction(async (tx) => {
    for (const [payee, amount] of Object.entries(payments)) {
      await tx.update('balance', (balance) => balance - amount)
      await tx.at(payee).update('balance', (balance) => balance + amount)
    }
  })
}

/** Kills this process once its decision to commit is on disk, before any other node hears of it. */
function withSuddenDeath(transport) {
  return {
    async join(member) {
      const link = await transport.join(member)
      return {
        send(to, frame) {
          if (node.stats().undelivered > 0) process.kill(process.pid, 'SIGKILL')
          else link.send(to, frame)
        },
        close: () => link.close(),
      }
    },
  }
}

process.on('message', async ({ payments }) => {
  if (payments) await pay(payments)
  const { undelivered } = node.stats()
  process.send({ name, balance: db.get('balance'), inDoubt: db.inDoubt(), undelivered })
})
process.on('disconnect', () => process.exit())
process.send('ready')
