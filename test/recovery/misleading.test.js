import { rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open, salvage } from 'pactdb'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { faultyStore, smallShadowStore } from '../support/faulty-disk.js'
import { contents, dataFiles, newDirectory, numbered, openIn, putAll } from '../support/stores.js'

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
