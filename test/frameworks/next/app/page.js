import { db } from '../lib/db.js'

export const dynamic = 'force-dynamic'

export default function Page() {
  return <p>{`Visits: ${db.get('visits')}`}</p>
}
