import { db, visit } from './counter.js'

console.log(db.role, await visit())
await db.close()
