// What the shop does.
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { PactError } from 'pactdb'
import { customers, db, orders, receipts, seats, type Booking, type SignUp } from './data.js'
import { settings } from './settings.js'

/** A request that the shop turns down, with its HTTP status. */
export class Refusal extends Error {
  readonly status: number
  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}

/** Words a duplicate for the client. The store's own message would name another customer. */
const ifTaken = (message: string) => (error: unknown) => {
  const isTaken = error instanceof PactError && error.code === 'PACT_CONSTRAINT'
  throw isTaken ? new Refusal(409, message) : error
}

function customerOf(id: string) {
  const customer = customers.get(id)
  if (customer === undefined) throw new Refusal(404, 'There is no such customer.')
  return customer
}

export function signUp(details: SignUp) {
  return customers.insert(details).catch(ifTaken('That email address has an account.'))
}

export function hold(booking: Booking) {
  customerOf(booking.customer)
  const heldUntil = new Date(Date.now() + settings.HOLD_MS)
  return seats.insert({ ...booking, heldUntil }).catch(ifTaken('That seat is taken.'))
}

/** Sells a held seat. A client that got no answer may ask again, and gets the same order. */
export function buy(booking: Booking) {
  const { customer, show, seat } = booking
  const { name, email } = customerOf(customer)
  return db.transaction(async (tx) => {
    const taken = await seats.in(tx).get([show, seat], { forUpdate: true })
    if (taken?.customer !== customer) throw new Refusal(409, 'You have no hold on that seat.')
    const earlier = await orders.in(tx).by.seat.get([show, seat])
    if (earlier !== undefined) return earlier

    await seats.in(tx).put(booking)
    const order = await orders.in(tx).insert({ ...booking, at: new Date() })
    const text = `Dear ${name}, you have seat ${seat} for ${show}.`
    await receipts.in(tx).add({ order: order.id, to: email, text })
    return order
  })
}

/** One page of a customer's orders, newest first. */
export function ordersOf(query: { customer: string; limit: number; cursor?: string }) {
  const { customer, limit, cursor } = query
  customerOf(customer)
  return orders.by.recent.page({ prefix: [customer], reverse: true, limit, cursor })
}

/** A file stands in for an email. It is named for the order, because a job may run twice. */
export async function sendReceipts() {
  const outbox = join(settings.DATA, 'mail')
  await mkdir(outbox, { recursive: true })
  receipts.work(
    ({ body }) => writeFile(join(outbox, `${body.order}.txt`), `To: ${body.to}\n\n${body.text}\n`),
    { concurrency: 4 },
  )
}
