import { connect } from '@nats-io/transport-node'
import { nats } from 'pactdb/nats'
import { add, startNode } from '../federation/support/nodes.js'
import { outcome, until } from '../support/async.js'
import { startNatsServer } from '../support/servers/nats.js'

/** For where no timeout is meant to pass, however slow the machine. */
const PATIENT = 60_000

/** A server, and ways to put connections and nodes on it, until the test ends. */
export async function withServer(t, config) {
  const server = await startNatsServer({ config })
  const connections = []
  t.teardown(async () => {
    await Promise.all(connections.map((connection) => connection.close()))
    await server.stop()
  })

  async function dial(options) {
    const reconnect = { maxReconnectAttempts: -1, reconnectTimeWait: 10, reconnectJitter: 0 }
    const connection = await connect({ servers: server.address, ...reconnect, ...options })
    connections.push(connection)
    return connection
  }

  async function join(name, { connection, prefix, ...options } = {}) {
    connection ??= await dial()
    const transport = nats(connection, { prefix })
    return {
      connection,
      ...(await startNode(t, { name, transport, timeout: PATIENT, ...options })),
    }
  }

  return { server, dial, join }
}

/** The real connection, with some of its members replaced. */
export function altered(connection, members) {
  return new Proxy(connection, {
    get(target, key) {
      const value = key in members ? members[key] : target[key]
      return typeof value === 'function' ? value.bind(target) : value
    },
  })
}

export function increment(site, at) {
  return site.transaction((tx) => add(tx.at(at), 'count', 1))
}

/** For a node with a short timeout, which a slow machine may let pass. */
export function eventually(attempt) {
  return until(async () => (await outcome(attempt())) === 'ok')
}

/** On a slow machine, the first failures may come before their reason is known. */
export async function failureWith(pattern, attempt) {
  for (;;) {
    const error = await attempt().catch((error) => error)
    if (pattern.test(error?.message)) return error
  }
}

/** A piece of a frame, as docs/reference/nats-messages.md describes it. */
export function piece({ sender = 1, frame = 1, length, offset = 0, bytes }) {
  const header = Buffer.alloc(34).fill(sender, 2, 18)
  header.set([1, 3])
  header.writeBigUInt64BE(BigInt(frame), 18)
  header.writeUInt32BE(length, 26)
  header.writeUInt32BE(offset, 30)
  return Buffer.concat([header, Buffer.from(bytes)])
}

const KINDS = { claim: 1, hold: 2, piece: 3, mark: 4, receipt: 5, answer: 6, oust: 7, leave: 8 }

/** Any other message. Its fields are numbers, or incarnations as bytes. */
export function message(kind, sender, ...fields) {
  const bytesOf = (field) =>
    Buffer.isBuffer(field) ? field : Buffer.from(field.toString(16).padStart(16, '0'), 'hex')
  return Buffer.concat([
    Buffer.of(1, KINDS[kind]),
    Buffer.alloc(16, sender),
    ...fields.map(bytesOf),
  ])
}

export function kindOf(data) {
  return Object.keys(KINDS).find((kind) => KINDS[kind] === data[1])
}

/** A link with no node behind it, so nothing is repeated. */
export async function bareLink(t, connection, name, members) {
  const ignored = { receive() {}, delayed() {}, refused() {}, warn() {} }
  const member = { name, store: '00', timeout: 10 * PATIENT, ...ignored, ...members }
  const link = await nats(connection).join(member)
  t.teardown(() => link.close())
  return link
}
