import { connect } from 'node:tls'
import { systemClock } from '../../base/clock.js'
import type { Address } from './address.js'
import { Connection, type ConnectionOwner } from './connection.js'
import type { LocalNode } from './local-node.js'
import { late } from './refusal.js'

/** The owner hears of the outcome later, and within the node's patience. */
export function dial(
  local: LocalNode,
  name: string,
  { host, port }: Address,
  owner: ConnectionOwner,
): Connection {
  const socket = connect({ ...local.credentials.dialling, host, port })
  const cancel = systemClock.after(local.patience, () => connection.fail(late(local.patience)))
  const events: ConnectionOwner = {
    established(connection, peer) {
      cancel()
      owner.established(connection, peer)
    },
    ended: (connection, cause) => owner.ended(connection, cause),
  }
  const connection = new Connection(local, socket, events, name)
  socket.once('secureConnect', () => connection.begin()).once('close', cancel)
  return connection
}
