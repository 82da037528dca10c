import type { NodeEngine } from '../../engine/index.js'
import { Messenger as NetworkMessenger } from '../../network/messenger.js'
import { unknownNode } from '../../network/names.js'
import type { Protocol } from '../../network/protocol.js'
import type { Requests as NetworkRequests } from '../../network/requests.js'
import type { Handlers as NetworkHandlers } from '../../network/responder.js'
import type { Ticker } from '../../network/ticker.js'
import { nodeClosed, silent } from '../failures.js'
import { FRAME_HEADER, messagesIn, packMessage } from './frames.js'
import { MESSAGE_KINDS, PROTOCOL, type Kind, type Reply, type Request } from './protocol.js'

// Runs the federation's protocol on the request machinery of network/. `protocol.ts` defines the
// messages and `frames.ts` their bytes. This file says how they are scheduled.

type Exchanges = {
  readonly [K in Kind]: {
    readonly request: Request<K>
    readonly replyKind: (typeof PROTOCOL)[K]['answer']
    readonly reply: Reply<K>
  }
}

/** A federated node's end of the protocol. */
export type Messenger = NetworkMessenger<Exchanges>
/** Sends the federation's requests, and repeats each until it is answered. */
export type Requests = NetworkRequests<Exchanges>
/** One idempotent handler for each of the federation's requests. */
export type Handlers = NetworkHandlers<Exchanges>

/** The most operations that are in flight to one peer. */
const OPERATION_WINDOW = 1024
/** Other requests have further places, so that operations never hold up a commit. */
const CONTROL_WINDOW = OPERATION_WINDOW + 256

// The priorities. Requests that finish a transaction leave before those that start one.
const FINISHING = 0
const VOTING = 1
const OPERATING = 2
const STARTING = 3

/** Version 1 of the federation's protocol, as network/ needs to know it. */
export const FEDERATION_PROTOCOL: Protocol<Exchanges> = {
  kinds: MESSAGE_KINDS,
  replyKinds: Object.fromEntries(
    Object.entries(PROTOCOL).map(([kind, { answer }]) => [kind, answer]),
  ) as Protocol<Exchanges>['replyKinds'],

  frameHeader: FRAME_HEADER,
  encode: packMessage,
  decode: messagesIn,

  windows: [CONTROL_WINDOW, CONTROL_WINDOW, OPERATION_WINDOW, OPERATION_WINDOW],
  priorityOf(kind, isFirstOperation) {
    if (kind === 'operation') return isFirstOperation ? STARTING : OPERATING
    return kind === 'canCommit' ? VOTING : FINISHING
  },
  // Operations and their results carry users' data, and only operations run users' code.
  isUrgent: (kind) => kind !== 'operation' && kind !== 'result',
  mayBlock: (kind) => kind === 'operation',

  errors: {
    timedOut: silent,
    closed: nodeClosed,
    noTransport: (peer) => unknownNode(peer, 'Give federate a transport to reach others.'),
  },
}

/** Makes a node's messenger, which has yet to join a transport and to be given its handlers. */
export function createMessenger(name: string, engine: NodeEngine, ticker: Ticker): Messenger {
  return new NetworkMessenger(FEDERATION_PROTOCOL, {
    name,
    clock: engine.clock,
    ticker,
    warn: (message, cause) => engine.warn('PACT_PEER_REFUSED', message, cause),
  })
}
