import { MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES } from '../base/limits.js'
import {
  END_OF_KEYS,
  forEachVersion,
  gatherVersions,
  keyOf,
  MAX_LABEL_LENGTH,
  parseSecondSpaceKey,
  TOKEN_KIND,
  VERSION_HEADER,
  versionSize,
  type Key,
  type KeyRange,
  type WrittenVersion,
} from '../engine/index.js'
import {
  codeOf,
  diagnosed,
  diagnosisOf,
  messageOf,
  PactError,
  type PactErrorCode,
  type Remedy,
} from '../errors.js'
import {
  checked,
  choice,
  count,
  duration,
  flag,
  list,
  malformed,
  optional,
  record,
  text,
  union,
  where,
  type Field,
  type Of,
} from './fields.js'

// Every message between a client and the owner. docs/internals/sharing.md says how they are used.
// Kinds and fields travel by their order here, so add new ones only at the end of a list.

/** The form of a client's id. It is part of the keys of its tokens. */
export const CLIENT_ID = /^[\w.-]{1,64}$/

/** A key of either space, which is never the name of a lock. */
const KEY = /^(?:[^\u0100\u0101\u0200-\uffff][^\u0100-\uffff]*)?$/

function isKey(key: Key): boolean {
  return key.length <= MAX_KEY_BYTES && KEY.test(key)
}

/** A bound may also be the end of a key space, or the successor of the longest key. */
function isBound(bound: Key): boolean {
  return bound === END_OF_KEYS || bound === '\u0200' || isKey(bound.replace(/\0$/, ''))
}

const key = where(text, isKey)

/** A range must not be empty, nor reach from one key space into the other. */
const range: Field<KeyRange> = where(
  record({ from: where(text, isBound), to: where(text, isBound) }),
  ({ from, to }) => from < to && (to <= END_OF_KEYS || from > END_OF_KEYS),
)

/** Versions, side by side as in a log. Their values are opaque. */
const versions: Field<readonly WrittenVersion[]> = {
  write(writes) {
    const bytes = Buffer.allocUnsafe(bytesOf(writes))
    gatherVersions(writes, bytes, 0)
    return bytes
  },
  read(item) {
    if (!Buffer.isBuffer(item) || item.length > MAX_TRANSACTION_BYTES) malformed()
    // Versions are kept for a while, and a few must not keep a whole batch in memory with them.
    const own = 2 * item.length < item.buffer.byteLength ? Buffer.from(item) : item
    const writes: WrittenVersion[] = []
    forEachVersion(own, 0, own.length, (bytes, at) => {
      const write = { key: keyOf(bytes, at), bytes, at }
      if (!isWellFramed(write)) malformed()
      writes.push(write)
    })
    return writes
  },
}

/** The top bit of the stored length marks the second space, in which no key is empty. */
function isWellFramed({ key, bytes, at }: WrittenVersion): boolean {
  const valueBytes = versionSize(bytes, at) - VERSION_HEADER - key.length
  if (key.length > MAX_KEY_BYTES || valueBytes > MAX_VALUE_BYTES) return false
  return bytes[at + 1] < 0x80 || (parseSecondSpaceKey(key)?.kind ?? TOKEN_KIND) !== TOKEN_KIND
}

/** The total size of some versions. */
export function bytesOf(writes: readonly WrittenVersion[]): number {
  let size = 0
  for (const { bytes, at } of writes) size += versionSize(bytes, at)
  return size
}

const errorParts = record({
  code: where(text, (code) => /^PACT_[A-Z_]+$/.test(code)),
  message: text,
  cause: optional(record({ code: text, message: text })),
  diagnosis: optional(record({ problem: text, remedy: optional(text) })),
})

/** An error keeps its code, its message, the gist of its cause, and its wording for the command. */
const error: Field<Error> = {
  write(sent) {
    const { cause } = sent
    const diagnosis = diagnosisOf(sent)
    return errorParts.write({
      code: codeOf(sent),
      message: sent.message,
      cause: cause === undefined ? cause : { code: codeOf(cause), message: messageOf(cause) },
      diagnosis: diagnosis && { problem: diagnosis.problem, remedy: diagnosis.remedy },
    })
  },
  read(item) {
    const { code, message, cause, diagnosis } = errorParts.read(item)
    const options = cause && { cause: Object.assign(new Error(cause.message), cause) }
    const remedy = diagnosis?.remedy === undefined ? {} : { remedy: diagnosis.remedy as Remedy }
    return diagnosed(
      new PactError(code as PactErrorCode, message, options),
      diagnosis && { problem: diagnosis.problem, ...remedy },
    )
  },
}

const failure = record({ error, verdict: choice('conflict', 'final', 'interrupted') })
const purpose = choice('commit', 'vote')

const position = record({ epoch: record({ counter: count, id: text }), number: count })

const attempt = record({
  serial: count,
  priority: count,
  failedAttempts: count,
  ageMs: duration,
  label: optional(where(text, ({ length }) => length <= MAX_LABEL_LENGTH)),
  driver: choice('function', 'caller'),
})

/** What a client may ask. Each request is answered once. `forwarding.ts` describes those of attempts. */
const request = where(
  union({
    lock: {
      attempt,
      keys: list(key),
      accesses: list(choice('read', 'write', 'update')),
      ranges: list(range),
      path: list(count),
      validateFor: optional(purpose),
    },
    submit: {
      attempt,
      position: optional(position),
      keys: list(key),
      ranges: list(range),
      writes: versions,
    },
    write: { attempt, writes: versions, isBatch: flag, mustSync: flag },
    commit: { serial: count, writes: versions, purpose },
    prepare: { serial: count, writes: versions, preparedAs: text },
    abort: { serial: count },
    decide: { preparedAs: text, outcome: choice('committed', 'aborted') },
    /** Runs the engine's method of this name. `drain` only waits for earlier writes to be saved. */
    maintain: { task: choice('drain', 'flush', 'checkpoint', 'compact') },
    /** Asks for the owner's open transactions. */
    list: {},
    /** Is answered once the owner has moved past a position. */
    watch: { position: count },
    part: { serial: count, index: count, writes: versions },
  }),
  (sent) =>
    sent.kind !== 'lock' ||
    (sent.keys.length === sent.accesses.length && !(sent.path.length > 0 && sent.validateFor)),
)

/** A message from a client to the owner. */
export const clientMessage = union({
  /** Comes first on each link, and nothing follows it until the welcome. */
  hello: { client: where(text, (id) => CLIENT_ID.test(id)), process: optional(count) },
  /** A request has a token exactly if `needsToken` says so. */
  request: { id: count, request, token: optional(record({ slot: count, serial: count })) },
  /** Stops a request that is waiting for a lock. The request is answered either way. */
  cancel: { id: count },
  /** Says that the client needs none of its tokens from this slot on. */
  forget: { firstSlot: count },
  /** Proposes a shape for the store's table. */
  shape: { names: list(text) },
  /** Ends a subtransaction of an attempt that holds locks. */
  endChild: { serial: count, child: count, inherited: choice('all', 'reads', 'none') },
})

/** The beginning of a request, whose kinds are in the order of `clientMessage`. */
const requestHead = union({ hello: {}, request: { id: count } })

/** Returns the id of a request that may be malformed from there on. Throws for any other message. */
export function requestIdIn(item: unknown): number {
  const head = requestHead.read(item)
  return head.kind === 'request' ? head.id : malformed()
}

const openTransaction = record({
  id: text,
  label: optional(text),
  ageMs: duration,
  tries: count,
  process: optional(count),
  waitingFor: optional(
    record({
      key: checked<string | Uint8Array>(
        (item) => typeof item === 'string' || Buffer.isBuffer(item),
      ),
      holder: text,
    }),
  ),
})

/** A message from the owner to a client. */
export const ownerMessage = union({
  /** Comes first in each batch. The client shows `position` before it passes on any answer. */
  status: { position: count, time: count },
  /** Lists the client's saved tokens. Unless `isComplete`, one that is missing proves nothing. */
  welcome: { serials: list(count), isComplete: flag, needsValidation: flag },
  answer: {
    id: count,
    lockWaitMs: duration,
    failure: optional(failure),
    grant: optional(record({ position: count, versions, needsSnapshot: flag })),
    /** For a decision: false if the id was not in doubt. */
    wasInDoubt: optional(flag),
    transactions: optional(list(openTransaction)),
  },
  /** Says what a request has been waiting for. */
  waiting: { id: count, key: text, holderId: text, holder: text },
  /** Says that an attempt has lost its locks, or that one of its subtransactions has. */
  aborted: { serial: count, failure, child: optional(count) },
})

export type ClientMessage = Of<typeof clientMessage>
export type OwnerMessage = Of<typeof ownerMessage>
export type Request = Of<typeof request>
/** The owner's answer to a request. */
export type Reply = Extract<OwnerMessage, { kind: 'answer' }>
/** One of the owner's open transactions, with the id of the process that runs it. */
export type ListedTransaction = Of<typeof openTransaction>

/** True for a request that changes the store, and so must take effect exactly once. */
export function needsToken(sent: Request): boolean {
  if (sent.kind === 'decide' || sent.kind === 'prepare') return true
  return 'writes' in sent && sent.writes.length > 0
}

/** Roughly how many bytes a request's keys and versions take. */
export function sizeOf(sent: Request): number {
  let size = 'writes' in sent ? bytesOf(sent.writes) : 0
  if (!('keys' in sent)) return size
  for (const { length } of sent.keys) size += 8 + length
  for (const { from, to } of sent.ranges) size += 8 + from.length + to.length
  return size
}
