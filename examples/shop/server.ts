// One worker: the routes, and the answers to bad requests.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { parse } from 'node:querystring'
import { json } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { PactError } from 'pactdb'
import { z } from 'zod'
import { Booking, SignUp } from './data.js'
import { seatEvents } from './feed.js'
import { settings } from './settings.js'
import { buy, hold, ordersOf, Refusal, sendReceipts, signUp } from './shop.js'

const MAX_BODY_BYTES = 10_000

const OrdersQuery = z.object({
  customer: z.uuid(),
  limit: z.coerce.number().int().min(1).max(100).default(20),
  cursor: z.string().optional(),
})

async function route(request: IncomingMessage, response: ServerResponse) {
  const [path, query = ''] = (request.url ?? '').split('?')
  switch (`${request.method} ${path}`) {
    case 'POST /customers':
      return send(response, 201, await signUp(SignUp.parse(await bodyOf(request))))
    case 'POST /holds':
      return send(response, 201, await hold(Booking.parse(await bodyOf(request))))
    case 'POST /orders':
      return send(response, 201, await buy(Booking.parse(await bodyOf(request))))
    case 'GET /orders':
      return send(response, 200, ordersOf(OrdersQuery.parse(parse(query))))
    case 'GET /seats':
      return sendSeats(request, response)
    default:
      throw new Refusal(404, 'Use POST /customers, /holds or /orders, or GET /orders or /seats.')
  }
}

async function bodyOf(request: IncomingMessage) {
  const length = request.headers['content-length']
  if (length === undefined) throw new Refusal(411, 'Send a JSON body with its Content-Length.')
  if (Number(length) > MAX_BODY_BYTES) throw new Refusal(413, 'The body is too large.')
  return json(request).catch(() => {
    throw new Refusal(400, 'The body is not JSON.')
  })
}

function send(response: ServerResponse, status: number, body: unknown) {
  response.writeHead(status, { 'content-type': 'application/json' })
  response.end(`${JSON.stringify(body)}\n`)
}

async function sendSeats(request: IncomingMessage, response: ServerResponse) {
  const gone = new AbortController()
  response.once('close', () => gone.abort())
  response.writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-store' })
  response.flushHeaders()
  const events = seatEvents(request.headers['last-event-id']?.toString(), gone.signal)
  await pipeline(events, response).catch((error: unknown) => {
    if (error instanceof PactError) console.error(error)
  })
}

function refusalFor(error: unknown) {
  if (error instanceof Refusal) return error
  if (error instanceof z.ZodError) return new Refusal(400, z.prettifyError(error))
  if (error instanceof PactError && error.code === 'PACT_INVALID_KEY') {
    return new Refusal(400, 'The cursor is not one that this list gave.')
  }
  console.error(error)
  return new Refusal(500, 'The shop has a fault. Try again later.')
}

await sendReceipts()
createServer((request, response) => {
  route(request, response).catch((error: unknown) => {
    const { status, message } = refusalFor(error)
    send(response, status, { error: message })
  })
}).listen(settings.PORT, '127.0.0.1')
