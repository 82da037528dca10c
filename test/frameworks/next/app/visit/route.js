import { db } from '../../lib/db.js'

export async function POST() {
  return Response.json(await db.transaction((tx) => tx.update('visits', (n = 0) => n + 1)))
}
