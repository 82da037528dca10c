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
  type Schema,
} from './schema.js'

// The messages of the federation's protocol, version 1. Each is a request, which is repeated until
// it is answered, or the reply to one. docs/internals/protocol.md tells how they work together.
//
// The order of kinds, fields and alternatives is the wire format, so any change to a schema, even
// an addition, needs a new `PROTOCOL_VERSION`. A test compares the schemas, field names included,
// with fixtures/protocol-1.txt. These names recur:
//
// - `family`: the id of a transaction tree, which is one attempt of a top-level transaction with
//   all its descendants. `families` is a list of them.
// - `stamp`: a session id, which names one node's record of one tree. A node that has restarted or
//   given the tree up makes a new record, so a changed id shows that work was lost.
// - `claim`: the surviving children, whose work a node must still have.
// - `ballot`: says which arbiter decides the commit. Without one, the coordinator decides.

const id = textThat((id) => /^[\w.-]{1,64}$/.test(id))
const ids = list(id)
const name = textThat(isName)
const ballot = optional(textThat(isBallot))

/** A key travels as text with one character for each byte. */
const isBytesAsText = (text: string): boolean => !/[\u0100-\uffff]/.test(text)
const key = textThat((key) => key.length <= MAX_KEY_BYTES && isBytesAsText(key))
/** One end of a range of keys. */
const bound = textThat((bound) => bound === END_OF_KEYS || isBytesAsText(bound))

/**
 * One transaction of a tree: its id, its home (the node where its function runs), and its priority.
 */
const lineageEntry = tuple(id, name, count)
export type LineageEntry = Of<typeof lineageEntry>

/** A call adds two transactions to a lineage: one at the caller, and the procedure as its child. */
const MAX_LINEAGE = 2 * MAX_SUBTRANSACTION_DEPTH + 1

/** A transaction and its ancestors, from the top-level transaction down. */
const lineage = list(lineageEntry, 1, MAX_LINEAGE)
const lineageOfChild = list(lineageEntry, 2, MAX_LINEAGE)

/** What a node must know of an attempt before it opens a session for its tree. */
const terms = record({
  /** The concurrency control of the coordinator's store, which must be the node's too. */
  scheme: text,
  /** How many earlier attempts of the transaction have lost a conflict. */
  losses: count,
  /** The attempt's timestamp, under timestamp ordering. */
  timestamp: optional(count),
})
export type Terms = Of<typeof terms>

/** Pairs of a node and the tree's session id there. */
const sessionIds = list(tuple(name, id))
export type SessionIds = Of<typeof sessionIds>

/** The subtransactions whose work a node must still have, or else it must vote No. */
const survivingChildren = record({
  /** The subtransactions that committed, all of whose work counts. */
  survivors: ids,
  /** The subtransactions that failed, but whose read locks their parent keeps. */
  readers: ids,
})
export type SurvivingChildren = Of<typeof survivingChildren>

/**
 * The nodes that a transaction has used. Each entry is the node, the session id there, whether the
 * transaction read there, and the surviving children. An entry with no session id is for a node
 * that was sent something, but where nothing counts towards the commit.
 */
const visits = list(tuple(name, optional(id), flag, survivingChildren))
export type VisitList = Of<typeof visits>

const error = record({
  name: text,
  message: text,
  code: optional(either(text, number)),
  /** True if the error is a `PactError`. */
  isOurs: flag,
})
/**
 * A thrown error. `fields` is not in the schema: it follows a `result` as an attachment (see
 * `frames.ts`).
 */
export type SentError = Of<typeof error> & { readonly fields?: Buffer | undefined }

/** A write of one key. */
const write = either(
  record({ kind: literal('put'), key, value: bytes }),
  record({ kind: literal('delete'), key }),
)
export type Write = Of<typeof write>

/** What a transaction can ask another node to do for it. */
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
    /** The number that an earlier page gave this scan, if this request continues one. */
    scan: optional(count),
  }),
  /** Runs a procedure. `stamps` tells it the sessions that its callers already have. */
  record({ kind: literal('call'), procedure: text, args: optional(bytes), stamps: sessionIds }),
  /** Makes the transaction take over the work that its finished children did at the node. */
  record({ kind: literal('inherit'), claim: survivingChildren }),
)
export type Operation = Of<typeof operation>

/**
 * Some rows of a scan. `isLast` is true at the end of the range, and `scan` is the scan's number.
 */
const page = record({ entries: list(tuple(key, bytes)), isLast: flag, scan: count })
export type Page = Of<typeof page>

/** What a called procedure has used, which its caller must include in the commit. */
const trail = record({
  /** The nodes that the procedure used in turn. */
  visits,
  /** True if the procedure may have read at its own node. */
  hasRead: flag,
  /** True if it used a participant that is no node, such as PostgreSQL. */
  hasBranches: flag,
})
export type Trail = Of<typeof trail>

/** The node has aborted the transaction `id`, because that lost a conflict there. */
const victim = record({ outcome: literal('victim'), id })
/** The node no longer has the tree's work, as after a restart. `error` says why, if it knows. */
const lost = record({ outcome: literal('lost'), error: optional(error) })
/** The ways in which a node can have ended work without being told to by the work's home. */
export type Loss = Of<typeof victim | typeof lost>
export const LOST: Loss = { outcome: 'lost', error: undefined }

/**
 * An operation succeeded. `value` is for a read or a call, `page` for a scan, and `trail` for a
 * call.
 */
const done = record({
  outcome: literal('done'),
  stamp: id,
  value: optional(bytes),
  page: optional(page),
  trail: optional(trail),
})
export type Done = Of<typeof done>

/** An operation threw, but the node still has the tree's work. */
const failed = record({ outcome: literal('failed'), stamp: id, error, trail: optional(trail) })

/**
 * A node's vote. A Yes has been synced, and names the node's incarnation (`voter`) and the
 * participants that prepared there. After `read-only` the node takes no further part.
 */
const vote = either(
  record({ outcome: literal('yes'), voter: id, participants: list(name) }),
  record({ outcome: literal('read-only') }),
  record({ outcome: literal('no'), error }),
  victim,
  lost,
)
export type SentVote = Of<typeof vote>

/** Sent in place of a vote if a write that came with the request must wait for a lock. */
const blocked = record({ outcome: literal('blocked') })

/** An edge-chasing probe, which follows waits from node to node in search of a deadlock. */
const probe = record({
  /** Identifies the probe to the node that started it. Each round is a new search. */
  id,
  round: count,
  /**
   * The rank of the transaction that the first wait is for, which is the victim if the probe comes
   * back: the priorities of its lineage, and its coordinator's name (`origin`) to break ties.
   */
  rank: record({ priorities: list(count, 1), origin: text }),
})
export type Probe = Of<typeof probe>

/**
 * What a node knows of a commit. `not mine` means that the id is not from this store's past, so the
 * node may not presume an abort.
 */
const decision = record({ outcome: literal('committed', 'aborted', 'undecided', 'not mine') })

/** A request of three-phase commit. `attempt` numbers a leader's round, like a ballot in Paxos. */
const attempt = record({ family: id, stamp: id, attempt: count })
/**
 * A member's reply in three-phase commit: the final outcome or `not mine`, or the higher attempt
 * that it has already joined (`by`), or that it has joined this one. `accepted` is the last outcome
 * that it accepted, with the attempt that proposed it.
 */
const state = either(
  record({ outcome: literal('committed', 'aborted', 'not mine') }),
  record({ outcome: literal('superseded'), by: count }),
  record({
    outcome: literal('joined'),
    accepted: optional(tuple(count, literal('committed', 'aborted'))),
  }),
)

const nothing = record({})

/**
 * Each request, with the kind (`answer`) and schema of its reply. Replies of one kind share a
 * schema.
 */
export const PROTOCOL = {
  /** Performs a read, a write, a call or an inheritance for a transaction. */
  operation: {
    request: record({
      /** The transaction that performs the operation, and its ancestors. */
      lineage,
      /** The tree's session id at the node, or the attempt's terms until that id is known. */
      entry: either(id, terms),
      /** The operation's number among this transaction's at the node, which runs them in order. */
      serial: count,
      /** The sender has the result of every lower serial, so the node may forget those. */
      answered: count,
      operation,
    }),
    answer: 'result',
    reply: either(done, failed, victim, lost),
  },
  /** The first phase of a commit (prepare): asks for the node's vote. */
  canCommit: {
    request: record({
      family: id,
      stamp: id,
      claim: survivingChildren,
      /** The other voters and their session ids, so that a voter in doubt can ask them. */
      others: sessionIds,
      ballot,
      /** True if the transaction may have written at any node. */
      mayWrite: flag,
      /** True if the transaction has used a participant that is no node. */
      hasBranches: flag,
      /** The last writes, which travel with this request to save a round trip. */
      writes: list(write),
    }),
    answer: 'vote',
    reply: either(vote, blocked),
  },
  /** The second phase: tells a node that voted Yes to commit. */
  doCommit: {
    request: record({
      family: id,
      /** The incarnation of the node that voted Yes, as its vote gave it. */
      voter: id,
      /** The participants that prepared there, as the vote named them. */
      participants: list(name),
      ballot,
    }),
    answer: 'haveCommitted',
    reply: record({
      /** True if the node's store is the one that voted, and not a replacement for it. */
      isVoter: flag,
      /** Why the node could not commit, in which case the coordinator asks again. */
      obstacle: optional(text),
    }),
  },
  /** Ends a tree. `wasVictim` is true if work that it relied on had already lost a conflict. */
  doAbort: {
    request: record({
      family: id,
      /** True if another attempt may follow, so the node should keep what helps that one. */
      mayRetry: flag,
      /** The subtransactions at the node whose reads or writes the transaction relied on. */
      reliedOn: ids,
    }),
    answer: 'haveAborted',
    reply: record({ wasVictim: flag }),
  },
  /** Ends a subtransaction. With `keepReads`, its parent inherits its read locks. */
  abortChild: {
    request: record({ lineage: lineageOfChild, terms, keepReads: flag }),
    answer: 'noted',
    reply: nothing,
  },
  /** A voter that is in doubt asks the coordinator. */
  getDecision: { request: record({ family: id }), answer: 'decision', reply: decision },
  /** A voter that is in doubt asks another voter. */
  getOutcome: { request: record({ family: id, stamp: id }), answer: 'decision', reply: decision },
  /** Three-phase commit: a leader asks the members to join its attempt, and to say what they hold. */
  getState: { request: attempt, answer: 'state', reply: state },
  /** Three-phase commit: a leader asks the members to accept the outcome "committed". */
  preCommit: { request: attempt, answer: 'state', reply: state },
  /** Three-phase commit: a leader asks the members to accept the outcome "aborted". */
  preAbort: { request: attempt, answer: 'state', reply: state },
  /** Three-phase commit: every member has finished these commits, so their records may go. */
  forget: { request: record({ families: ids }), answer: 'noted', reply: nothing },
  /** A node with remote branches asks their home which of the transactions `ids` have ended. */
  getStatus: {
    request: record({ family: id, ids }),
    answer: 'status',
    reply: record({ ended: ids }),
  },
  /** Tells a home that its transaction `id` lost a conflict. `time` is the sender's hybrid clock. */
  victim: { request: record({ family: id, id, time: count }), answer: 'noted', reply: nothing },
  /** Deadlock detection: carries a probe on to the transaction `target`, which is waited for. */
  probe: { request: record({ probe, family: id, target: id }), answer: 'noted', reply: nothing },
  ...BACKUP_PROTOCOL,
} as const

/** A kind of request. */
export type Kind = keyof typeof PROTOCOL
/** The body of a request of kind `K`. */
export type Request<K extends Kind> = Of<(typeof PROTOCOL)[K]['request']>
/** The body of the reply to a request of kind `K`. */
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

/** The schema of each kind of message. A kind's position in this map is its number in a frame. */
export const BODIES = new Map<MessageKind, Schema<unknown>>([
  // These two replies suit any request: it is still being worked on, or it was not understood.
  ['working', nothing],
  ['refusal', text],
])
for (const [kind, { request, answer, reply }] of Object.entries(PROTOCOL)) {
  BODIES.set(kind as Kind, request).set(answer, reply)
}

/** Every kind of message, indexed by its number in a frame. */
export const MESSAGE_KINDS = [...BODIES.keys()]
