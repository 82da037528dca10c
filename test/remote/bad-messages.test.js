import { Packr } from 'msgpackr/pack'
import t from 'tap'
import { system } from '../../dist/engine/index.js'
import { linkPair, MAX_LINK_MESSAGE } from '../../dist/remote/link.js'
import { collect, latch, outcome, times, turn, until } from '../support/async.js'
import { Group } from '../support/attached.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'

const packr = new Packr({ useRecords: false })

function framed(body, length = body.length, version = 1) {
  const header = Buffer.of(version, 0, 0, 0, 0)
  header.writeUInt32LE(length, 1)
  return Buffer.concat([header, body])
}

const batch = (...messages) => framed(packr.pack(messages))
const request = (id, body, token = null) => [1, id, body, token]
const attempt = (serial) => [serial, 1, 0, 0, null, 0]
const lock = (id, keys, ranges = []) =>
  request(id, [0, attempt(id), keys, keys.map(() => 0), ranges, [], null])
const write = (versions, token = [0, 1]) =>
  request(1, [2, attempt(1), Buffer.from(versions), true, false], token)

/** A link to the host that has been welcomed, and on which the test writes the bytes itself. */
async function rawLink(group, id = 'raw') {
  const [end, theirs] = linkPair(system.clock)
  const [welcomed, closed] = [latch(), latch()]
  const raw = { end, closed, bytes: 0, refusals: 0, refused: latch() }
  const send = theirs.send.bind(theirs)
  theirs.send = (message) => ((raw.bytes += message.length), send(message))
  group.host.serve(theirs)
  const onMessage = (message) => {
    if (message.includes('PACT_FORMAT')) {
      raw.refusals++
      raw.refused.open()
    }
    welcomed.open()
  }
  end.listen({ onMessage, onDrain() {}, onClose: closed.open })
  end.send(batch([0, id, null]))
  await welcomed
  return raw
}

const refusedOrClosed = ({ refused, closed }) => Promise.race([refused, closed])

t.test('a malformed or oversized message ends its link, and frees its locks', async (t) => {
  const group = await Group.open(t)
  const { db } = await group.attach()
  const cases = {
    'an empty message': Buffer.alloc(0),
    'another version': framed(packr.pack([]), 1, 2),
    'a message past the limit of a link': framed(Buffer.alloc(MAX_LINK_MESSAGE)),
    'a batch of 4 GiB': framed(Buffer.alloc(MAX_LINK_MESSAGE - 5), 2 ** 32 - 1),
    'a short piece': framed(Buffer.of(0x90), 100),
    'arrays that claim many members': framed(Buffer.from('dd01ffffff'.repeat(200), 'hex')),
    'arrays that are nested deeply': framed(Buffer.alloc(100_001, 0x91).fill(0, 100_000)),
    'an extension': batch(new Date()),
    'an unknown kind': batch([99]),
    'a second hello': batch([0, 'raw', null]),
    'a request without an id': batch(lock('one', ['a'])),
  }
  for (const [name, message] of Object.entries(cases)) {
    const { end, closed } = await rawLink(group)
    end.send(batch(lock(9, ['k'])))
    await until(() => group.owner.transactions().length === 1)
    end.send(message)
    await closed
    t.strictSame(group.owner.transactions(), [], name)
  }
  await db.put('k', 1)
  t.equal(group.engine.position.number, 1)
})

t.test('a malformed request is refused, and does nothing', async (t) => {
  const group = await Group.open(t)
  const cases = {
    'an unknown kind': batch(request(1, [99])),
    'a negative number': batch(request(1, [5, -1000])),
    'the name of a lock': batch(lock(1, ['\u0101 x'])),
    'a key that is too long': batch(lock(1, ['k'.repeat(16_385)])),
    'a range across both key spaces': batch(lock(1, [], [['', '\u0200']])),
    'a version that is cut short': batch(write([1, 0, 9, 0, 0, 0, 65, 1])),
    'a write of a token': batch(write([1, 0x80, 0, 0, 0, 0, 2])),
    'a write without a token': batch(write([1, 0, 0, 0, 0, 0, 65], null)),
    'a label that is too long': batch(
      request(1, [2, [1, 1, 0, 0, 'x'.repeat(1025), 0], Buffer.alloc(0), true, false]),
    ),
    'a commit of an unknown attempt': batch(request(1, [3, 77, Buffer.alloc(0), 0])),
  }
  for (const [name, message] of Object.entries(cases)) {
    const raw = await rawLink(group)
    raw.end.send(message)
    await refusedOrClosed(raw)
    t.strictSame([raw.refusals, group.owner.transactions()], [1, []], name)
    raw.end.close()
  }
  t.equal(group.engine.position.number, 0)
})

/** Passes each batch that has the mark through `spoil`, until the client has had ten links. */
function spoiling(client, mark, spoil) {
  return (message, end) =>
    message.includes(mark) && client.links < 10 ? end.send(spoil(Buffer.from(message))) : undefined
}

t.test('the caller of a malformed request gets an error, and all else goes on', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  const { db } = client
  // A version's header is just before its key, and this one claims a value that is not there.
  const mark = 'spoilt-value'
  client.up = spoiling(client, mark, (bytes) => {
    bytes[bytes.indexOf(mark) - 'key'.length - 3] = 0xff
    return bytes
  })
  const byHand = async (end) => {
    const tx = db.begin()
    await tx.put('key', mark)
    await end(tx)
  }
  const calls = {
    'a lone write': () => db.put('key', mark),
    'a first attempt': () => db.transaction((tx) => tx.put('key', mark)),
    'an attempt with locks': () => db.transaction((tx) => tx.put('key', mark), { retries: 0 }),
    'a commit': () => byHand((tx) => tx.commit()),
    'a prepare': () => byHand((tx) => tx.prepare('p')),
  }
  const bystander = db.begin()
  await bystander.put('held', 1)
  for (const [name, call] of Object.entries(calls)) {
    const results = await Promise.all([db.put('a', 1), call(), db.put('b', 1)].map(outcome))
    t.strictSame([results, db.has('key')], [['ok', 'PACT_FORMAT', 'ok'], false], name)
    t.equal(await outcome(db.delete('key')), 'ok', 'and its lock is free')
  }
  t.strictSame([await outcome(bystander.commit()), client.links], ['ok', 1])
})

t.test('a commit that there is no memory to send fails, and frees its locks', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  const tx = client.db.begin()
  await tx.put('k', Buffer.alloc(2 * MAX_LINK_MESSAGE))
  const { allocUnsafe } = Buffer
  Buffer.allocUnsafe = (size) => allocUnsafe(size > 2 * MAX_LINK_MESSAGE ? -1 : size)
  const result = await outcome(tx.commit()).finally(() => (Buffer.allocUnsafe = allocUnsafe))
  const next = await outcome(client.db.put('k', 1))
  t.strictSame([result, next, client.links], ['PACT_LIMIT', 'ok', 1])
})

t.test('a call whose answers cannot be read fails in the end', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await group.owner.put('k', 'spoilt-value')
  client.down = spoiling(client, 'spoilt-value', (bytes) => bytes.fill(0xc1, 5))
  const read = async (tx) => void [await tx.get('other'), await tx.get('k')]
  t.equal(await outcome(client.db.transaction(read, { retries: 0 })), 'PACT_FORMAT')
  t.equal(await outcome(client.db.put('k', 1)), 'ok')
})

t.test('an attempt that asks for more while it waits leaves no lock behind', async (t) => {
  const group = await Group.open(t)
  const seconds = {
    'a lock': request(2, [0, attempt(1), ['b'], [0], [], [], null]),
    'a commit': request(2, [3, 1, Buffer.alloc(0), 0]),
  }
  for (const [name, second] of Object.entries(seconds)) {
    const [a, b] = [group.owner.begin(), group.owner.begin()]
    await Promise.all([a.put('a', 1), b.put('b', 1)])
    const raw = await rawLink(group)
    raw.end.send(batch(lock(1, ['a', 'c']), second))
    await refusedOrClosed(raw)
    raw.end.close()
    await raw.closed
    await Promise.all([a.commit(), b.commit()])
    // A transaction that is the only one open would not look at the lock table.
    const other = group.owner.begin()
    const puts = ['a', 'b', 'c'].map((key) => outcome(group.owner.put(key, 2)))
    t.strictSame(await Promise.all(puts), ['ok', 'ok', 'ok'], name)
    await other.abort()
  }
})

t.test('a small write does not keep the large batch that it came in', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  const holder = group.owner.begin()
  await holder.put('k', 1)
  const sent = []
  client.up = (message) => void sent.push(message)
  const written = client.db.transaction(async (tx) => {
    for (let i = 0; i < 20; i++) await tx.get(String(i).repeat(1000))
    await tx.put('k', 'kept')
  })
  await until(() => group.owner.transactions().length === 2)
  // Only what still refers to the batch can notice this.
  for (const message of sent) message.fill(0)
  await holder.abort()
  await written
  t.equal(group.owner.get('k'), 'kept')
})

t.test('a client that does not read is not read from, and holds up nobody', async (t) => {
  const group = await Group.open(t)
  const { db } = await group.attach()
  await db.put('k', Buffer.alloc(10_000))
  const raw = await rawLink(group)
  raw.end.pause()
  raw.end.send(batch(...times(2000, (i) => lock(i + 1, ['k']))))
  await db.put('other', 1)
  raw.end.send(batch(lock(5000, ['other'])))
  await db.put('other', 2)
  t.ok(raw.bytes < 4 * MAX_LINK_MESSAGE, `the owner has sent ${raw.bytes} bytes`)
  raw.end.resume()
  await until(() => group.owner.transactions().length === 2001)
  raw.end.close()
})

/** Changes one item of a batch, or else a few of its bytes. */
function mangle(message, random) {
  if (random(3) === 0) {
    const bytes = Buffer.from(message)
    for (let i = random(3); i >= 0; i--) bytes[random(bytes.length)] = random(256)
    return random(4) === 0 ? bytes.subarray(0, random(bytes.length)) : bytes
  }
  const items = packr.unpack(message.subarray(5))
  const arrays = [items]
  for (const array of arrays) arrays.push(...array.filter((item) => Array.isArray(item)))
  const array = arrays[random(arrays.length)]
  const values = [
    null,
    true,
    0,
    1,
    2,
    3,
    -1,
    0.5,
    2 ** 53,
    '',
    'k',
    '\u0100',
    [],
    [[]],
    Buffer.of(1),
  ]
  array[random(array.length + 1)] = values[random(values.length)]
  return batch(...items)
}

async function everyKindOfCall(db) {
  await db.put('a', 1)
  await db.transaction((tx) => tx.update('a', (a) => a + 1))
  const tx = db.begin({ label: 'by hand' })
  await collect(tx.range({ limit: 1 }))
  await tx.transaction((sub) => sub.put('b', 1))
  await tx.prepare('p')
  await db.abortPrepared('p')
  await db.transaction((tx) => tx.put('c', 1), { retries: 0 })
  await db.flush()
}

t.test(`mangled messages harm no other link, in either direction (seed ${SEED})`, async (t) => {
  const group = await Group.open(t, { durability: 'relaxed' })
  const [recorded, bystander] = [await group.attach(), await group.attach()]
  const [up, down] = [[], []]
  await recorded.engine.drain()
  recorded.up = (message) => void up.push(message)
  recorded.down = (message) => void down.push(message)
  await everyKindOfCall(recorded.db)
  recorded.up = recorded.down = undefined
  const random = randomSource(SEED)

  for (let run = 0; run < 150 * RUNS; run++) {
    const { end, closed } = await rawLink(group)
    const victim = random(up.length)
    for (const [i, message] of up.slice(0, victim + 2).entries()) {
      end.send(i === victim ? mangle(message, random) : message)
      await turn()
    }
    end.close()
    await closed
    await (await rawLink(group)).end.close()
    for (const { id } of group.owner.inDoubt()) await group.owner.abortPrepared(id)
    t.strictSame(group.owner.transactions(), [])

    const link = recorded.end
    await recorded.engine.drain()
    link.peer.send(mangle(down[random(down.length)], random))
    await turn()
    recorded.connect()
  }
  await Promise.all([recorded, bystander].map(({ db }) => db.transaction((tx) => tx.put('z', 1))))
  t.equal(bystander.links, 1)
})
