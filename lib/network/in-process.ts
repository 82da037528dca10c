import { AsyncResource } from 'node:async_hooks'
import { setImmediate } from 'node:timers'
import { PactError, quote } from '../errors.js'
import { unknownNode } from './names.js'
import type { Transport, TransportLink, TransportMember } from './transport.js'

/**
 * A transport for the nodes of one process, which all share it.
 *
 * @example
 * const transport = inProcess()
 * const x = await federate(orders, { name: 'x', transport })
 * const y = await federate(stock, { name: 'y', transport })
 */
export function inProcess(): Transport {
  /** A node that has closed stays here as `undefined`, since it may come back. */
  const members = new Map<string, TransportMember | undefined>()
  /** A frame carries many callers' messages, so no procedure may see the async context of one. */
  const context = new AsyncResource('pactdb inProcess')

  const deliver = (from: TransportMember, to: string, frame: Uint8Array): void => {
    const member = members.get(to)
    if (member !== undefined) member.receive(from.name, frame)
    else if (members.has(to)) from.delayed(to, new Error('it has been closed'))
    else from.refused(to, unknownNode(to, 'Federate it first, with the same inProcess().'))
  }

  const linkOf = (member: TransportMember): TransportLink => ({
    send: (to, frame) =>
      void context.runInAsyncScope(() => setImmediate(deliver, member, to, frame)),
    close() {
      if (members.get(member.name) === member) members.set(member.name, undefined)
      return new Promise((resolve) => setImmediate(resolve))
    },
  })

  return {
    join(member) {
      if (members.get(member.name) !== undefined) {
        const message = `Another node is named ${quote(member.name)}. Close it, or use another name.`
        return Promise.reject(new PactError('PACT_LOCKED', message))
      }
      members.set(member.name, member)
      return Promise.resolve(linkOf(member))
    },
  }
}
