import { db } from '../../lib/db.js'

export function GET() {
  return Response.json({ visits: db.get('visits'), role: db.role })
}
