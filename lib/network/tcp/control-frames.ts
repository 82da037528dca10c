import { quote } from '../../errors.js'
import { isName } from '../names.js'
import { PROTOCOL_VERSION } from '../wire-limits.js'
import { malformed, Refusal } from './refusal.js'

export interface Hello {
  readonly from: string
  /** Whom the sender takes the other end to be. */
  readonly to: string
  /** The id of the sender's store. */
  readonly store: string
}

/** At three bytes each, they still fit in a control frame. */
const MAX_REASON_CHARACTERS = 300

export function encodeHello(hello: Hello): Buffer {
  return Buffer.from(JSON.stringify({ version: PROTOCOL_VERSION, ...hello }))
}

/** Throws a `Refusal`. The version comes first, since another may have other fields. */
export function decodeHello(body: Buffer): Hello {
  const { version, from, to, store } = fieldsOf(body)
  if (typeof version === 'number' && version !== PROTOCOL_VERSION) {
    throw new Refusal(
      'version',
      `one node speaks protocol version ${version}, and the other ${PROTOCOL_VERSION}. ` +
        'Run the same release of pactdb on both',
    )
  }
  if (version === PROTOCOL_VERSION && isName(from) && isName(to) && isName(store))
    return { from, to, store }
  throw malformed('the hello is malformed')
}

export function encodeRefusal({ kind, message }: Refusal): Buffer {
  return Buffer.from(JSON.stringify({ kind, reason: message.slice(0, MAX_REASON_CHARACTERS) }))
}

export function decodeRefusal(body: Buffer): Refusal {
  const { kind, reason } = fieldsOf(body)
  // Single quotes need no escapes inside the double ones.
  const said = typeof reason === 'string' ? quote(reason.replaceAll('"', "'")) : 'nothing legible'
  const knownKind = kind === 'version' || kind === 'late' || kind === 'taken' ? kind : 'denied'
  return new Refusal(knownKind, `the other end said ${said}`)
}

function fieldsOf(body: Buffer): Partial<Record<string, unknown>> {
  try {
    const parsed: unknown = JSON.parse(body.toString())
    return typeof parsed === 'object' ? { ...parsed } : {}
  } catch {
    return {}
  }
}
