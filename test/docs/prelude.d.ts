// What a fragment in the docs or in a doc comment may use without declaring it.
import type * as Nats from '@nats-io/transport-node'
import type * as Core from 'pactdb'
import type * as Collections from 'pactdb/collections'
import type * as Etcd from 'pactdb/etcd'
import type * as Federation from 'pactdb/federation'
import type * as NatsTransport from 'pactdb/nats'
import type * as Postgres from 'pactdb/postgres'
import type { Pool } from 'pg'
import type * as Zod from 'zod'

/** Each fragment keeps values of its own kind, and JavaScript cannot name their type. */
type Value = ReturnType<typeof JSON.parse>
type Store = Core.Store<Value>
type Participants = { archive: Store; orders: Postgres.PostgresParticipant }
type Node = Federation.Node<Value, Participants>
type Step = (tx: Core.Transaction<Value>) => Promise<void>
type Ticket = { id: number; code: string; user: string; at: Date; paid: boolean }
type TicketIndexes = { code: { on: 'code'; unique: true }; recent: { on: ['user', 'at'] } }

declare global {
  // A block that has imports must import these itself.
  const { open, openInMemory, verify, salvage, restore, PactError }: typeof Core
  const { collection, queue, unchecked }: typeof Collections
  const { federate, inProcess, tcp }: typeof Federation
  const { etcd }: typeof Etcd
  const { nats }: typeof NatsTransport
  const { postgres }: typeof Postgres
  const { connect }: typeof Nats
  const { z }: typeof Zod

  const db: Store, stock: Store, orders: Store & Postgres.PostgresBranch
  const tickets: Collections.Collection<Ticket, number, TicketIndexes>
  const receipts: Collections.Queue<{ order: number }>
  const node: Node, shop: Node, x: Node
  const tx: Federation.FederatedTransaction<Value, Participants>
  const transport: Federation.Transport, decisions: Federation.Decisions, pool: Pool
  const ca: string, connectionString: string, orderId: string, password: string, secret: string
  const booking: object, order: object, error: unknown
  const bookFlight: Step, bookHotel: Step, bookHostel: Step
  const bookWindowSeat: Step, bookAisleSeat: Step
  const notify: (what: unknown) => void, show: (what: unknown) => void
}
