// A bank that makes transfers until it is killed. It prints the id of each once it has committed.
import { writeSync } from 'node:fs'
import { open } from 'pactdb'

const [directory, accounts, openingBalance, clients] = process.argv.slice(2)
const db = await open(directory)

await db.transaction(async (tx) => {
  for (let i = 0; i < Number(accounts); i++) await tx.put(`account:${i}`, Number(openingBalance))
})

const random = (limit) => Math.floor(Math.random() * limit)
let lastId = 0

async function transfer() {
  const id = `transfer:${++lastId}`
  const from = `account:${random(accounts)}`
  const to = `account:${random(accounts)}`
  const wanted = 1 + random(50)
  await db.transaction(async (tx) => {
    const amount = Math.min(wanted, await tx.get(from))
    await tx.update(from, (balance) => balance - amount)
    await tx.update(to, (balance) => balance + amount)
    await tx.put(id, { from, to, amount })
  })
  writeSync(1, `${id}\n`)
}

for (let client = 0; client < Number(clients); client++) {
  void (async () => {
    for (;;) await transfer()
  })()
}
