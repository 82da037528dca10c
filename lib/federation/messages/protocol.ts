import { MAX_KEY_BYTES, MAX_SUBTRANSACTION_DEPTH } from '../../base/limits.js'
import { END_OF_KEYS } from '../../engine/index.js'
import { isName } from '../../network/names.js'
import { BACKUP_PROTOCOL } from '../backup/messages.js'
import { isBallot } from '../commit/ballots.js'
import {
  bytes,
  count,
  either,
  flag,
  list,
  literal,
  number,
  optional,
  record,
  text,
  textThat,
  tuple,
  type Of,
  type Shape,
} from './shapes.js'

// Every message is a request, which is sent again until it is answered, or the reply to one.
// docs/internals/protocol.md tells what each is for. The order of kinds, fields and alternatives is the format,
// so any change to a shape, even an addition, needs a new `PROTOCOL_VERSION`.

const id = textThat((id) => /^[\w.-]{1,64}$/.test(id))
const ids = list(id)
const name = textThat(isName)
const ballot = optional(textThat(isBallot))

const isBytesAsText = (text: string): boolean => !/[\u0100-\uffff]/.test(text)
const key = textThat((key) => key.length <= MAX_KEY_BYTES && isBytesAsText(key))
const bound = textThat((bound) => bound === END_OF_KEYS || isBytesAsText(bound))

/** One transaction of a family: its id, the node where its work runs, and its priority. */
const step = tuple(id, name, count)
export type LineageEntry = Of<typeof step>

/** A call takes two steps: the caller's and the callee's. */
const MAX_STEPS = 2 * MAX_SUBTRANSACTION_DEPTH + 1

/** From the top-level transaction down. */
const lineage = list(step, 1, MAX_STEPS)
const lineageOfChild = list(step, 2, MAX_STEPS)

/** What a node must know of a try before it lets its family in. */
const terms = record({ scheme: text, losses: count, timestamp: optional(count) })
export type Terms = Of<typeof terms>

/** For each of some nodes, the stamp of the family's work there. */
const stamps = list(tuple(name, id))
export type SessionIds = Of<typeof stamps>

/** The subtransactions that a node must still have: for all their work, or for their reads. */
const claim = record({ survivors: ids, readers: ids })
export type SurvivingChildren = Of<typeof claim>

/** A node with no stamp was sent something, but nothing there counts. */
const visits = list(tuple(name, optional(id), flag, claim))
export type VisitList = Of<typeof visits>

const error = record({
  name: text,
  message: text,
  code: optional(either(text, number)),
  isOurs: flag,
})
/** `fields` is no part of the shape. It follows a `result` as an attachment: see `frames.ts`. */
export type SentError = Of<typeof error> & { readonly fields?: Buffer | undefined }

const write = either(
  record({ kind: literal('put'), key, value: bytes }),
  record({ kind: literal('delete'), key }),
)
export type Write = Of<typeof write>

const operation = either(
  record({ kind: literal('get'), key, forUpdate: flag }),
  write,
  record({ kind: literal('has'), key }),
  record({
    kind: literal('scan'),
    from: bound,
    to: bound,
    reverse: flag,
    limit: count,
    scan: optional(count),
  }),
  record({ kind: literal('call'), procedure: text, args: optional(bytes), stamps }),
  record({ kind: literal('inherit'), claim }),
)
export type Operation = Of<typeof operation>

const page = record({ entries: list(tuple(key, bytes)), isLast: flag, scan: count })
export type Page = Of<typeof page>

/** Of a call: where its procedure has been, if it read at its own node, and if it used participants. */
const trail = record({ visits, hasRead: flag, hasBranches: flag })
export type Trail = Of<typeof trail>

/** The ways in which a node can have ended work that was not its own to end. */
const victim = record({ outcome: literal('victim'), id })
const lost = record({ outcome: literal('lost'), error: optional(error) })
export type Loss = Of<typeof victim | typeof lost>
export const LOST: Loss = { outcome: 'lost', error: undefined }

const done = record({
  outcome: literal('done'),
  stamp: id,
  value: optional(bytes),
  page: optional(page),
  trail: optional(trail),
})
export type Done = Of<typeof done>

const failed = record({ outcome: literal('failed'), stamp: id, error, trail: optional(trail) })

const vote = either(
  record({ outcome: literal('yes'), voter: id, participants: list(name) }),
  record({ outcome: literal('read-only') }),
  record({ outcome: literal('no'), error }),
  victim,
  lost,
)
export type SentVote = Of<typeof vote>

/** In place of a vote: a write that came with the request must wait for a lock. */
const blocked = record({ outcome: literal('blocked') })

const probe = record({
  /** Only the node that it started from knows this. Each round is a new search. */
  id,
  round: count,
  /** The transaction that the first wait is for, which is the victim if the probe comes back. */
  rank: record({ priorities: list(count, 1), origin: text }),
})
export type Probe = Of<typeof probe>

const decision = record({ outcome: literal('committed', 'aborted', 'undecided', 'not mine') })

const attempt = record({ family: id, stamp: id, attempt: count })
const state = either(
  record({ outcome: literal('committed', 'aborted', 'not mine') }),
  record({ outcome: literal('superseded'), by: count }),
  record({
    outcome: literal('joined'),
    accepted: optional(tuple(count, literal('committed', 'aborted'))),
  }),
)

const nothing = record({})

/** Each request, with the name and the shape of its reply. Replies of one name have one shape. */
export const PROTOCOL = {
  operation: {
    request: record({
      lineage,
      entry: either(id, terms),
      serial: count,
      answered: count,
      operation,
    }),
    answer: 'result',
    reply: either(done, failed, victim, lost),
  },
  canCommit: {
    request: record({
      family: id,
      stamp: id,
      claim,
      others: stamps,
      ballot,
      mayWrite: flag,
      hasBranches: flag,
      writes: list(write),
    }),
    answer: 'vote',
    reply: either(vote, blocked),
  },
  doCommit: {
    request: record({
      family: id,
      voter: id,
      participants: list(name),
      ballot,
    }),
    answer: 'haveCommitted',
    reply: record({ isVoter: flag, obstacle: optional(text) }),
  },
  doAbort: {
    request: record({ family: id, mayRetry: flag, reliedOn: ids }),
    answer: 'haveAborted',
    reply: record({ wasVictim: flag }),
  },
  abortChild: {
    request: record({ lineage: lineageOfChild, terms, keepReads: flag }),
    answer: 'noted',
    reply: nothing,
  },
  getDecision: { request: record({ family: id }), answer: 'decision', reply: decision },
  getOutcome: { request: record({ family: id, stamp: id }), answer: 'decision', reply: decision },
  getState: { request: attempt, answer: 'state', reply: state },
  preCommit: { request: attempt, answer: 'state', reply: state },
  preAbort: { request: attempt, answer: 'state', reply: state },
  forget: { request: record({ families: ids }), answer: 'noted', reply: nothing },
  getStatus: {
    request: record({ family: id, ids }),
    answer: 'status',
    reply: record({ ended: ids }),
  },
  victim: { request: record({ family: id, id, time: count }), answer: 'noted', reply: nothing },
  probe: { request: record({ probe, family: id, target: id }), answer: 'noted', reply: nothing },
  ...BACKUP_PROTOCOL,
} as const

export type Kind = keyof typeof PROTOCOL
export type Request<K extends Kind> = Of<(typeof PROTOCOL)[K]['request']>
export type Reply<K extends Kind> = Of<(typeof PROTOCOL)[K]['reply']>

/** The requests of the protocol, each before its reply. docs/internals/protocol.md describes them. */
export type MessageKind =
  | ('operation' | 'result')
  | ('canCommit' | 'vote')
  | ('doCommit' | 'haveCommitted')
  | ('doAbort' | 'haveAborted')
  | ('getDecision' | 'getOutcome' | 'decision')
  | ('preCommit' | 'preAbort' | 'getState' | 'state' | 'forget')
  | ('getStatus' | 'status')
  | ('abortChild' | 'probe' | 'victim' | 'noted')
  | ('openBackup' | 'backupOpened' | 'stepBackup' | 'backupState')
  | ('working' | 'refusal')

/** The shape of each kind of message. Its place here is its number in a frame. */
export const BODIES = new Map<MessageKind, Shape<unknown>>([
  // These two replies suit any request: it is still being worked on, or it was not understood.
  ['working', nothing],
  ['refusal', text],
])
for (const [kind, { request, answer, reply }] of Object.entries(PROTOCOL)) {
  BODIES.set(kind as Kind, request).set(answer, reply)
}

export const MESSAGE_KINDS = [...BODIES.keys()]
