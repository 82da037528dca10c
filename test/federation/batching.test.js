import { inProcess } from 'pactdb/federation'
import t from 'tap'
import { messagesIn } from '../../dist/federation/messages/frames.js'
import { times, turn } from '../support/async.js'
import { withNodes } from './support/nodes.js'

/** An `inProcess()` that notes how many messages each frame from x has. */
function countingTransport(sizes) {
  const inner = inProcess()
  return {
    async join(member) {
      const link = await inner.join(member)
      const send = (to, frame) => {
        if (member.name === 'x') sizes.push(messagesIn(frame).length)
        link.send(to, frame)
      }
      return { send, close: () => link.close() }
    },
  }
}

/** A frame arrives in the very step in which it is sent. */
function instantTransport() {
  const members = new Map()
  return {
    async join(member) {
      members.set(member.name, member)
      const send = (to, frame) => members.get(to).receive(member.name, frame)
      return { send, close: async () => undefined }
    },
  }
}

const readAtY = (x) => x.transaction((tx) => tx.at('y').get('B'))

t.test("a lone transaction's message leaves before the event loop turns", async (t) => {
  const sizes = []
  const { x } = await withNodes(t, 'xy', { transport: countingTransport(sizes) })
  const sentByNextTurn = turn().then(() => [...sizes])
  t.equal(await readAtY(x), 200)
  t.strictSame(await sentByNextTurn, [1])
})

t.test('transactions that run at once share frames, up to a limit', async (t) => {
  const sizes = []
  const { x } = await withNodes(t, 'xy', { transport: countingTransport(sizes) })
  t.strictSame(await Promise.all(times(40, () => readAtY(x))), Array(40).fill(200))
  t.equal(Math.max(...sizes), 16)
  t.ok(sizes.length < 40, `80 messages took ${sizes.length} frames`)
})

t.test('a transport that delivers at once does not stop the event loop', async (t) => {
  const { x } = await withNodes(t, 'xy', { transport: instantTransport() })
  let [reads, hasTurned] = [0, false]
  void turn().then(() => (hasTurned = true))
  await x.transaction(async (tx) => {
    for (; !hasTurned && reads < 100; reads++) await tx.at('y').get('B')
  })
  t.ok(reads <= 2, `it turned after ${reads} reads`)
})
