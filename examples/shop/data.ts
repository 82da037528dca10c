// What the shop stores. Each worker opens the same store.
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { open } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import { z } from 'zod'
import { settings } from './settings.js'

const id = z.uuid().default(() => randomUUID())

export const SignUp = z.object({
  name: z.string().trim().min(1).max(100),
  email: z.email().max(254).toLowerCase(),
})
export type SignUp = z.infer<typeof SignUp>

export const Booking = z.object({
  customer: z.uuid(),
  show: z.enum(['carmen', 'hamlet']),
  seat: z.int().min(1).max(2000),
})
export type Booking = z.infer<typeof Booking>

export const Seat = Booking.extend({ heldUntil: z.date().optional() })
export type Seat = z.infer<typeof Seat>

// History is what lets a feed resume.
export const db = await open(join(settings.DATA, 'store'), { shared: true, history: true })

export const customers = await collection(db, 'customers', {
  schema: SignUp.extend({ id }),
  key: 'id',
  indexes: { email: { on: 'email', unique: true } },
})

/** The seats that are taken. A held one expires, and a sold one has no `heldUntil`. */
export const seats = await collection(db, 'seats', {
  schema: Seat,
  key: ['show', 'seat'],
  expires: 'heldUntil',
})

export const orders = await collection(db, 'orders', {
  schema: Booking.extend({ id, at: z.date() }),
  key: 'id',
  indexes: {
    seat: { on: ['show', 'seat'], unique: true },
    recent: { on: ['customer', 'at'] },
  },
})

/** The short lease lets the other worker send a dead one's receipts within seconds. */
export const receipts = await queue(db, 'receipts', {
  schema: z.object({ order: z.uuid(), to: z.email(), text: z.string() }),
  attempts: 10,
  lease: 3000,
})
