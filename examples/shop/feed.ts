// The seat map, as server-sent events. An event's id is a position of the store, so a browser can
// resume at either worker.
import { PactError } from 'pactdb'
import { db, seats, type Seat } from './data.js'

const event = (name: string, id: string, data: unknown) =>
  `event: ${name}\nid: ${id}\ndata: ${JSON.stringify(data)}\n\n`

function stateOf(seat: Seat | undefined) {
  if (seat === undefined) return 'free'
  return seat.heldUntil === undefined ? 'sold' : 'held'
}

async function* changesAfter(after: string, signal: AbortSignal) {
  for await (const { position, changes } of seats.watch({ after, signal })) {
    const data = changes.map(({ key: [show, seat], value }) => [show, seat, stateOf(value)])
    yield event('change', position, data)
  }
}

function seatMap() {
  using snapshot = db.snapshot()
  const taken = [...seats.at(snapshot).range()]
  return { position: snapshot.position, data: taken.map((s) => [s.show, s.seat, stateOf(s)]) }
}

/** Goes on from the last event if it can, and otherwise begins with the whole map. */
export async function* seatEvents(lastEventId: string | undefined, signal: AbortSignal) {
  try {
    if (lastEventId) return yield* changesAfter(lastEventId, signal)
  } catch (error) {
    const isGone = error instanceof PactError && error.code === 'PACT_HISTORY_GONE'
    const isNoPosition = error instanceof TypeError
    if (!isGone && !isNoPosition) throw error
  }
  const { position, data } = seatMap()
  yield event('reset', position, data)
  yield* changesAfter(position, signal)
}
