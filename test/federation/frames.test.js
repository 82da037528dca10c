import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import t from 'tap'
import { messagesIn, packMessage } from '../../dist/federation/messages/frames.js'
import { BODIES, PROTOCOL } from '../../dist/federation/messages/protocol.js'
import { takeFrame } from '../support/frames.js'
import { checkProperty } from '../support/seeds.js'

const NOTED = ['noted', 7, {}]
const HEADER_BYTES = 11

const frameOf = (...messages) => takeFrame(messages.map((message) => packMessage(...message)))

function operationOf(operation, changes) {
  const lineage = [['a-1.1', 'x', 2 ** 50]]
  return { lineage, entry: 'stamp', serial: 254, answered: 255, operation, ...changes }
}

const CALL = { kind: 'call', procedure: 'pay', args: Buffer.of(1, 2), stamps: [['é', 's']] }

t.test('messages come back as they were, whatever their sizes and strings', async (t) => {
  const unit = fc.oneof(fc.nat(0x7f), fc.nat(0xff), fc.nat(0xffff))
  const codes = fc.oneof(fc.array(unit), fc.array(fc.nat(0xff), { maxLength: 300, size: 'max' }))
  const text = codes.map((list) => String.fromCharCode(...list))
  const args = fc.option(
    fc.oneof(fc.nat(300), fc.nat(40_000)).map((length) => Buffer.alloc(length, length)),
    { nil: undefined },
  )
  const message = fc
    .tuple(
      fc.nat().map((n) => n * 2 ** 17),
      text,
      args,
      fc.maxSafeNat(),
    )
    .map(([number, procedure, args, serial]) => [
      'operation',
      number,
      operationOf({ ...CALL, procedure, args }, { serial }),
    ])
  const comeBack = (sent) => deepStrictEqual(messagesIn(frameOf(...sent)), sent)
  const messages = fc.array(message, { minLength: 1, maxLength: 5 })
  await checkProperty(t, 100, fc.property(messages, comeBack))
})

t.test('kinds and bytes are those of version 1, which peers rely on', async (t) => {
  const released = readFileSync(new URL('../../fixtures/protocol-1.txt', import.meta.url), 'utf8')
  t.strictSame(
    [...BODIES].map(([kind, { layout }], number) => `${number} ${kind} ${layout}`),
    released.trim().split('\n'),
  )
  const body = { family: 'f.1', voter: 'v', participants: ['\u0100'], ballot: undefined }
  const parts = ['01', '06', '020100000000', '0b000000', '06662e31', '0276', '01030001', '00']
  t.equal(frameOf(['doCommit', 258, body]).toString('hex'), parts.join(''))
})

t.test('no key or bound of a message reaches the second key space', async (t) => {
  const receive = (operation) => messagesIn(frameOf(['operation', 1, operationOf(operation)]))
  const scan = { kind: 'scan', from: '', to: '\u0100', reverse: false, limit: 1, scan: undefined }
  const allowed = [scan, { kind: 'has', key: 'a' }]
  for (const operation of allowed) t.same(receive(operation)[0][2].operation, operation)
  for (const key of ['\u0102', '\u01ffa', '\u0200']) {
    const refused = [
      { ...scan, from: key },
      { ...scan, to: key },
      { kind: 'has', key },
    ]
    for (const operation of refused) t.equal(receive(operation)[0][2], undefined)
  }
})

t.test('replies of one name have one shape', async (t) => {
  const shapes = new Map(Object.values(PROTOCOL).map(({ answer, reply }) => [answer, reply]))
  for (const { answer, reply } of Object.values(PROTOCOL)) t.equal(reply, shapes.get(answer))
})

t.test('a body that breaks a rule is malformed, and spoils no other', async (t) => {
  for (const body of [
    operationOf({ kind: 'perhaps' }),
    operationOf({ kind: 'has', key: 'k'.repeat(16_385) }),
    operationOf({ kind: 'get', key: 'k', forUpdate: 1 }),
    operationOf(CALL, { serial: -1 }),
    operationOf(CALL, { serial: 0.5 }),
    operationOf(CALL, { lineage: [] }),
    operationOf(CALL, { lineage: [['id', 'no\nname', 1]] }),
    operationOf(CALL, { lineage: Array(514).fill(['id', 'x', 1]) }),
  ]) {
    const messages = messagesIn(frameOf(['operation', 1, body], NOTED))
    t.strictSame(messages, [['operation', 1, undefined], NOTED])
  }
})

t.test('so is a list that is longer than an array can be', async (t) => {
  const start = packMessage('backupState', 1, { outcome: 'done', commits: [] }).subarray(0, -1)
  const count = Buffer.alloc(9, 255)
  count.writeDoubleLE(140e6, 1)
  const frame = Buffer.concat([Buffer.of(1), start, count], 1 + start.length + 9 + 140e6)
  frame.writeUInt32LE(frame.length - 1 - HEADER_BYTES, 8)
  t.strictSame(messagesIn(frame), [['backupState', 1, undefined]])
})

t.test('so is a body that is cut short, or too long', async (t) => {
  const whole = packMessage('operation', 1, operationOf(CALL))
  for (let length = HEADER_BYTES; length <= whole.length + 1; length++) {
    const message = Buffer.concat([whole], length)
    message.writeUInt32LE(length - HEADER_BYTES, 7)
    const [[, , body], next] = messagesIn(takeFrame([message, packMessage(...NOTED)]))
    t.strictSame([body !== undefined, next], [length === whole.length, NOTED])
  }
})

t.test('a frame that does not divide into messages is refused', async (t) => {
  const frame = frameOf(['refusal', 1, 'why'])
  for (let length = 0; length < frame.length; length++) {
    t.throws(() => messagesIn(frame.subarray(0, length)), { message: /empty|no message/ })
  }
  t.throws(() => messagesIn(Buffer.from(frame).fill(200, 1, 2)), { message: /no message/ })
  t.throws(() => messagesIn(Buffer.from(frame).fill(9, 0, 1)), { message: /protocol version/ })
  const crowded = (count) => Buffer.concat([Buffer.of(1), Buffer.alloc(count * HEADER_BYTES)])
  t.equal(messagesIn(crowded(1024)).length, 1024)
  t.throws(() => messagesIn(crowded(1025)), { message: /too many/ })
})

t.test('a message that could not be written leaves nothing in the next', async (t) => {
  t.throws(() => packMessage('operation', 1, operationOf({ ...CALL, stamps: undefined })))
  t.strictSame(messagesIn(frameOf(NOTED)), [NOTED])
})
