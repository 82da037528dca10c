import type { Store } from '../api/store.js'
import { Deferred } from '../base/promises.js'
import type { NodeEngine } from '../engine/index.js'
import { Ticker } from '../network/ticker.js'
import { OpenStore } from '../store/store.js'
import type { FederateOptions, Node, Participants } from './api.js'
import { checkFederateOptions } from './check-options.js'
import type { RegistrySource } from './commit/registry.js'
import { NodeIdentity } from './identity.js'
import { createMessenger } from './messages/messenger.js'
import { OpenNode } from './node.js'

export type * from './api.js'
export { inProcess } from '../network/in-process.js'
export type * from '../network/tcp/api.js'
export { tcp } from '../network/tcp/tcp.js'
export type * from '../network/transport.js'

/** In milliseconds. */
const DEFAULT_TIMEOUT = 5000

/**
 * Makes a store a node, whose transactions can span other nodes and participants. It finishes
 * whatever the node's last run left undecided, as soon as those concerned can be reached.
 *
 * @example
 * const x = await federate(db, {
 *   name: 'x',
 *   transport: tcp({ listen: '127.0.0.1:7001', peers: { y: '127.0.0.1:7002' }, secret }),
 * })
 */
export async function federate<V, P extends Participants = Participants, N = unknown>(
  store: Store<V>,
  options: FederateOptions<V, P, N>,
): Promise<Node<V, P, N>> {
  const checked = checkFederateOptions(store, options)
  const started = new Deferred<OpenNode | undefined>()
  let node: OpenNode | undefined
  const close = async (): Promise<void> => (node ?? (await started.promise))?.close()
  const engine = OpenStore.attachNode(store, { close })
  try {
    node = await startNode(engine, checked)
    started.resolve(node)
    return node as unknown as Node<V, P, N>
  } catch (error) {
    engine.detach()
    started.resolve(undefined)
    throw error
  }
}

/** Joins the transport, saves a new incarnation, and recovers what the last one left. */
async function startNode(engine: NodeEngine, options: FederateOptions): Promise<OpenNode> {
  const { name, transport, commit = '2pc', timeout = DEFAULT_TIMEOUT } = options
  const decisions = options.decisions as RegistrySource | undefined
  const participants = new Map(Object.entries(options.participants ?? {}))
  const procedures = new Map(
    Object.entries(options.procedures ?? {}).map(([key, run]) => [
      key,
      run.bind(options.procedures),
    ]),
  )
  const identity = new NodeIdentity(engine, name)
  const ticker = new Ticker(timeout)
  const messenger = createMessenger(name, engine, ticker)
  // Joining comes before saving the name, so that a store is not bound for life to a name that the
  // transport refuses.
  await messenger.join(transport, engine.storeId.toString('hex'))
  try {
    await identity.save()
    const { requests } = messenger
    const context = { engine, name, identity, ticker, participants, commit, decisions, requests }
    return await OpenNode.start(context, messenger, procedures)
  } catch (error) {
    await messenger.close()
    throw error
  }
}
