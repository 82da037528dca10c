import t from 'tap'
import { FEDERATION_PROTOCOL } from '../../dist/federation/messages/messenger.js'
import { MESSAGES_PER_FRAME, Outbox } from '../../dist/network/outbox.js'

t.test("a vote that is added during a send passes the users' data that must wait", async (t) => {
  const clock = { nextTurn() {}, afterMicrotasks() {}, after: () => () => {} }
  const frames = []
  let room = 1
  const outbox = new Outbox(
    FEDERATION_PROTOCOL,
    clock,
    { ticks: 0, ticksPerTimeout: 10 },
    {
      isBacklogged: () => frames.length >= room,
      send(to, frame) {
        if (frames.push(frame) === 1) outbox.add(to, 'vote', Buffer.from('<vote>'))
      },
    },
  )
  for (let i = 0; i <= MESSAGES_PER_FRAME; i++) outbox.add('y', 'operation', Buffer.from('<data>'))
  outbox.tick()
  room = 2
  outbox.tick()
  t.strictSame(frames[1].toString('latin1').match(/<(vote|data)>/g), ['<vote>', '<data>'])
})
