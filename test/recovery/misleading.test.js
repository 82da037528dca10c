import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open, salvage } from 'pactdb'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { inspectStore, system } from '../../dist/engine/index.js'
import { FILE_HEADER_SIZE, parseDataFileHeader } from '../../dist/recovery/files/file-header.js'
import {
  endOfBody,
  FRAME_END,
  FRAME_HEADER,
  parseFrameHeader,
  writeFrameHeader,
} from '../../dist/recovery/files/frame.js'
import { faultyStore, smallShadowStore } from '../support/faulty-disk.js'
import {
  contents,
  crashImage,
  dataFiles,
  newDirectory,
  numbered,
  openIn,
  putAll,
} from '../support/stores.js'

for (const [name, count] of [
  ['no data file', Infinity],
  ['only its newest files', 1],
]) {
  t.test(`half of a mirror's copy, with ${name}, advises opening both`, async (t) => {
    const mirror = newDirectory()
    const { db, directory } = await smallShadowStore(t, { mirror })
    await putAll(db, numbered(400))
    await db.put('z', 1)
    await db.close()
    for (const path of [join(mirror, 'pact.seal'), ...dataFiles(mirror).slice(0, count)])
      rmSync(path)

    for (const readOnly of [false, true]) {
      const error = await open(mirror, { readOnly }).catch((error) => error)
      t.match(error, { code: 'PACT_CORRUPT', message: /Open both copies together/ })
      t.notMatch(`${error.message} ${error.file}`, /\.log/)
    }
    const both = await openIn(t, mirror, { recovery: 'shadow', mirror: directory })
    t.equal(both.db.size, 401)
  })
}

/** Stores a value that passes its checksum, but has a tag that no value has. */
async function putUndecodable(db, key) {
  const { encode } = ValueCodec.prototype
  ValueCodec.prototype.encode = function (...args) {
    const version = encode.apply(this, args)
    version.bytes[version.at + 6 + Buffer.byteLength(key)] = 0xff
    return version
  }
  await db.put(key, 1).finally(() => (ValueCodec.prototype.encode = encode))
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: salvage skips an undecodable value, whatever its key says`, async (t) => {
    const { db, directory } = await faultyStore(t, { recovery })
    await db.put('good', 1)
    await putUndecodable(db, 'Array buffer allocation failed')
    await putUndecodable(db, 'Maximum call stack size exceeded')
    await db.close()
    const rescued = newDirectory()
    t.equal((await salvage(directory, rescued)).lost.length, 2)
    t.strictSame(contents((await openIn(t, rescued, { recovery })).db), { good: 1 })
  })
}

/** Rewrites the body of each frame of a log, and gives the frames valid checksums. */
function rewriteFrames(path, change) {
  const log = readFileSync(path)
  const { salt } = parseDataFileHeader(log, path, 'log')
  const parts = [log.subarray(0, FILE_HEADER_SIZE)]
  let [from, to, previous] = [FILE_HEADER_SIZE, FILE_HEADER_SIZE, 0]
  for (let header; (header = parseFrameHeader(log, from, salt, from)); from += header.length) {
    const body = change(log.subarray(from + FRAME_HEADER, from + endOfBody(header)))
    const frame = Buffer.concat([Buffer.alloc(FRAME_HEADER), ...body, Buffer.alloc(FRAME_END)])
    writeFrameHeader(frame, salt, to, { ...header, length: frame.length, previous, synced: to })
    parts.push(frame)
    to += previous = frame.length
  }
  writeFileSync(path, Buffer.concat(parts))
}

/** A log whose last value needs a shape that shares its frame with an entry of no known kind. */
async function logWithUnknownEntry(t, arrange) {
  const { db, directory } = await faultyStore(t, { recovery: 'log' })
  const keys = ['a', 'b', 'c', 'd', 'e']
  await putAll(db, Object.fromEntries(keys.map((key) => [key, { field: 0 }])))
  await db.put('last', { field: 1 })
  // After a crash, the seal has no spare copy of the shape.
  const image = crashImage(directory)
  const unknown = Buffer.from([0, 0, 0, 0, 9, 0, 0, 0, 99])
  rewriteFrames(dataFiles(image)[0], (body) =>
    body.includes('shapes') ? arrange(body, unknown) : [body],
  )
  return image
}

t.test('salvage keeps a shape that follows a malformed entry in its frame', async (t) => {
  const image = await logWithUnknownEntry(t, (body, unknown) => [unknown, body])
  const rescued = newDirectory()
  t.equal((await salvage(image, rescued)).lost.length, 1)
  t.strictSame((await openIn(t, rescued, { recovery: 'log' })).db.get('last'), { field: 1 })
})

t.test('inspection learns a shape that precedes a malformed entry in its frame', async (t) => {
  const image = await logWithUnknownEntry(t, (body, unknown) => [body, unknown])
  const findings = []
  for await (const finding of inspectStore(system, image, {})) findings.push(finding)
  t.match(findings.slice(-2), [
    { problem: 'an entry has the unknown status 99' },
    { writes: [{ kind: 'put', value: { field: 1 } }] },
  ])
})
