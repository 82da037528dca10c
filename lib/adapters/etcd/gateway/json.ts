import { isUtf8 } from 'node:buffer'
import { isRecord } from '../../../base/plain-objects.js'
import type { Answer, Condition, KeyValue, Operation, Transaction } from '../transactions.js'

// Translates transactions and their answers to and from the JSON of etcd's gateway, in which keys
// and values are base64.

export type Json = Readonly<Record<string, unknown>>

export function parseObject(text: string): Json | undefined {
  try {
    const value: unknown = JSON.parse(text)
    return isRecord(value) ? value : undefined
  } catch {
    return undefined
  }
}

export function malformed(): Error {
  return new Error(
    "Its answer is not etcd's. Check that this is a client URL of etcd 3.4 or later.",
  )
}

const base64 = (text: string): string => Buffer.from(text).toString('base64')

/** The gateway ignores a misspelt field, so the tests compare each with a real server. */
export function requestOf({ when, success, failure }: Transaction): Json {
  return { compare: when.map(compareOf), success: success.map(opOf), failure: failure.map(opOf) }
}

function compareOf(condition: Condition): Json {
  const key = base64(condition.key)
  if (condition.kind === 'revision') {
    return { key, target: 'MOD', result: 'EQUAL', mod_revision: condition.revision }
  }
  const result = condition.kind === 'above' ? 'GREATER' : 'LESS'
  return { key, target: 'VALUE', result, value: base64(condition.value) }
}

function opOf(operation: Operation): Json {
  if (operation.kind === 'transaction') return { request_txn: requestOf(operation) }
  const key = base64(operation.key)
  if (operation.kind === 'put') return { request_put: { key, value: base64(operation.value) } }
  const range = { key, range_end: operation.end && base64(operation.end) }
  if (operation.kind === 'delete') return { request_delete_range: range }
  return { request_range: { ...range, limit: operation.limit } }
}

const RESPONSE_FIELDS = {
  get: 'response_range',
  put: 'response_put',
  delete: 'response_delete_range',
  transaction: 'response_txn',
} as const

/** The gateway leaves out what is false or empty, so an answer must fit its request exactly. */
export function answerTo(
  request: Transaction,
  { succeeded = false, responses = [] }: Json,
): Answer {
  if (typeof succeeded !== 'boolean' || (!succeeded && request.when.length === 0)) throw malformed()
  const operations = succeeded ? request.success : request.failure
  if (!Array.isArray(responses) || responses.length !== operations.length) throw malformed()
  const found: KeyValue[] = []
  const nested: Answer[] = []
  operations.forEach((operation, place) => {
    const response = objectAt(responses[place], RESPONSE_FIELDS[operation.kind])
    if (operation.kind === 'transaction') nested.push(answerTo(operation, response))
    if (operation.kind === 'get') found.push(...entriesIn(response, operation))
  })
  return { succeeded, found, nested }
}

export function clusterIdIn(response: Json): string {
  return digits(objectAt(response, 'header').cluster_id)
}

function entriesIn({ kvs = [], count = '0' }: Json, get: Operation & { kind: 'get' }): KeyValue[] {
  const expected = Math.min(Number(digits(count)), get.limit ?? Infinity)
  if (!Array.isArray(kvs) || kvs.length !== expected) throw malformed()
  const [start, end] = [Buffer.from(get.key), Buffer.from(get.end ?? `${get.key}\0`)]
  return kvs.map((kv: unknown) => {
    if (!isRecord(kv)) throw malformed()
    const key = bytes(kv.key)
    if (!isUtf8(key) || key.compare(start) < 0 || key.compare(end) >= 0) throw malformed()
    const value = bytes(kv.value ?? '').toString()
    return { key: key.toString(), value, revision: digits(kv.mod_revision) }
  })
}

function objectAt(parent: unknown, field: string): Json {
  const child = isRecord(parent) ? parent[field] : undefined
  if (!isRecord(child)) throw malformed()
  return child
}

function digits(field: unknown): string {
  if (typeof field !== 'string' || !/^\d+$/.test(field)) throw malformed()
  return field
}

function bytes(field: unknown): Buffer {
  const decoded = Buffer.from(typeof field === 'string' ? field : '', 'base64')
  if (decoded.toString('base64') !== field) throw malformed()
  return decoded
}
