import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { InvalidInput } from '../../dist/cli/json/errors.js'
import { parseJson } from '../../dist/cli/json/parse.js'
import { fromTaggedJson, keyToJson, toTaggedJson } from '../../dist/cli/json/tagged.js'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { checkProperty } from '../support/seeds.js'

const tag = (type, value) => JSON.stringify({ $pact: type, value })

t.test('the format is as documented', async (t) => {
  for (const [value, json] of [
    [{ a: [1, 'é', null, true], $ref: 'x' }, '{"a":[1,"é",null,true],"$ref":"x"}'],
    [[undefined], '[{"$pact":"undefined"}]'],
    [-Infinity, tag('Number', '-Infinity')],
    [-12n, tag('BigInt', '-12')],
    [[2 ** 60, 1e21], '[1152921504606846976,1e+21]'],
    ['\ud800', '"\\ud800"'],
    [new Date(8.64e15), tag('Date', '+275760-09-13T00:00:00.000Z')],
    [new Map([[1, 'a']]), tag('Map', [[1, 'a']])],
    [new Set([1]), tag('Set', [1])],
    [/a/g, tag('RegExp', { source: 'a', flags: 'g' })],
    [Object.assign(/a/, { lastIndex: 2 }), tag('RegExp', { source: 'a', flags: '', lastIndex: 2 })],
    [Buffer.of(255), tag('Buffer', '/w==')],
    [Uint8Array.of(255), tag('Uint8Array', '/w==')],
    [Uint16Array.of(1), tag('Uint16Array', 'AQA=')],
    [new ArrayBuffer(1), tag('ArrayBuffer', 'AA==')],
    [{ $pact: 'Set', value: [] }, tag('Object', { $pact: 'Set', value: [] })],
  ]) {
    t.equal(toTaggedJson(value), json)
    assert.deepEqual(fromTaggedJson(json), value)
  }
  t.equal(toTaggedJson(new Date(NaN)), tag('Date', null))
  t.equal(String(fromTaggedJson(tag('Date', null))), 'Invalid Date')
  t.equal(+fromTaggedJson('{"value":"1970-01-01T00:00:01Z","$pact":"Date"}'), 1000)
  t.equal(+fromTaggedJson(tag('Date', '1970-01-01 05:30:00.250000+05:30')), 250)
  t.equal(keyToJson(Buffer.from('\ufeffé')), '"\ufeffé"')
  t.equal(keyToJson(Uint8Array.of(0, 255).subarray(1)), tag('Buffer', '/w=='))
})

t.test('whatever a store gives comes back from its JSON', async (t) => {
  const likeATag = fc.constantFrom('$pact', 'value', '__proto__', 'toJSON', 'Object', 'undefined')
  const text = fc.oneof(likeATag, fc.string({ unit: fc.nat(0xffff).map(String.fromCharCode) }))
  const values = fc.anything({
    key: text,
    values: [
      text,
      fc.double(),
      fc.bigInt({ min: -(2n ** 80n), max: 2n ** 80n }).map(Number),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.nat().map((lastIndex) => Object.assign(/[/]\n/gu, { lastIndex })),
      fc.constantFrom(null, undefined, true),
    ],
    maxDepth: 3,
    maxKeys: 4,
    withBigInt: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
  })
  const codec = new ValueCodec()
  const roundTrip = (value) => {
    const stored = codec.fromBytes(codec.toBytes([value], String))
    assert.deepEqual(fromTaggedJson(Buffer.from(toTaggedJson(stored)).toString()), stored)
  }
  await checkProperty(t, 1000, fc.property(values, roundTrip))
})

t.test('the parser agrees with JSON.parse, on broken text too', async (t) => {
  const outcome = (parse, text) => {
    try {
      return { value: parse(text) }
    } catch (error) {
      assert.ok(error instanceof InvalidInput || parse === JSON.parse, error)
      return /twice|rounded/.test(error.message) ? undefined : 'refused'
    }
  }
  const edit = fc.constantFrom('', ...'{}[]",:\\ \t\n\v0-+.eu')
  const agrees = (json, place, cut, insert) => {
    const at = place % json.length
    const text = json.slice(0, at) + insert + json.slice(at + cut)
    const ours = outcome(parseJson, text)
    if (ours !== undefined) assert.deepEqual(ours, outcome(JSON.parse, text))
  }
  await checkProperty(t, 3000, fc.property(fc.json(), fc.nat(), fc.nat(1), edit, agrees))
})

t.test('a value is the same beside a large number, which takes the other parser', async (t) => {
  const agrees = (json) => assert.deepEqual(parseJson(`[1e23,${json}]`), [1e23, JSON.parse(json)])
  const exact = fc.json().filter((json) => !/\d{16}/.test(json))
  await checkProperty(t, 1000, fc.property(exact, agrees))
  agrees('{"__proto__":{"a":"\\ud800\\"\\\\"},"\ufeff":"\ufeff"}')
})

t.test('no integer is rounded', async (t) => {
  const floats = ['1e23', '1.2345678901234567e+30', '9007199254740992.0', '9007199254740993.5']
  for (const text of ['9007199254740992', `1${'0'.repeat(21)}`, ...floats]) {
    t.equal(parseJson(text), Number(text))
  }
  for (const [text, exact] of [
    ['9007199254740993', 9007199254740993n],
    ['-9007199254740993.0', -9007199254740993n],
    ['9.007199254740993e15', 9007199254740993n],
    ['1152921504606847000', 1152921504606847000n],
    ['1e999', 10n ** 999n],
  ]) {
    t.throws(() => fromTaggedJson(text), /would be rounded/)
    t.equal(parseJson(text, 'bigint'), exact)
    t.equal(parseJson(text, 'string'), text)
  }
  t.equal(parseJson('1766335829123000000', 'number'), 1766335829123 * 1e6)
  const mixed = '[9007199254740991,9007199254740992,1e23]'
  t.strictSame(parseJson(mixed, 'bigint'), [2 ** 53 - 1, 2n ** 53n, 1e23])
  t.throws(() => parseJson('1e999999999', 'bigint'), /would be rounded/)
})

t.test('what would lose data is refused', async (t) => {
  for (const [json, message] of [
    ['{"a":1,"\\u0061":2}', /member "a" twice/],
    ['{"__proto__":1,"__proto__":2}', /twice/],
    ['['.repeat(100_000), /256 levels/],
    [tag('Temporal', 1), /"Temporal" is no type.*upgrade/],
    [tag(1, 1), /is no type/],
    [tag('undefined', 1), /no other member/],
    ['{"$pact":"BigInt","value":"1","more":2}', /one other member/],
    [tag('BigInt', ''), /digits/],
    [tag('Number', '1'), /NaN/],
    [tag('Date', '2026-02-30T00:00:00.000Z'), /a time such as/],
    [tag('Date', '2026-02-01T00:00:00'), /a time such as/],
    [tag('Date', '2026-02-01T00:00:00.0001Z'), /a time such as/],
    ['{"$pact":"Map","value":[[1,2],[1,3]]}', /no key twice/],
    [tag('Map', [[1]]), /pairs/],
    [tag('Set', [1, 1]), /no member twice/],
    [tag('RegExp', { source: '(', flags: '' }), /valid "source"/],
    [tag('Buffer', 'not base64!'), /base64/],
    [tag('Uint16Array', 'AA=='), /whole elements/],
    [tag('Object', []), /an object/],
  ]) {
    t.throws(() => fromTaggedJson(json), message)
  }
})
