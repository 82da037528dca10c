// Reaches the limits on one value with hundreds of megabytes, so it runs on demand.
import t from 'tap'
import { fileWith, newPath, refused } from '../cli/import-support.js'
import { inShell, pactdb } from '../cli/support.js'

const zeros = (count) => `[${'0,'.repeat(count - 1)}0]`
const importValue = (value) =>
  pactdb(['import', newPath(), fileWith(`{"key":"a","value":${value}}`)])

for (const [what, makeValue, message] of [
  ['an array', () => zeros(140e6), /limit of 100,000,000 elements/],
  ['a Set', () => `{"$pact":"Set","value":${zeros(2 ** 24 + 1)}}`, /limit of 16,777,216 entries/],
  ['a bigint', () => `{"$pact":"BigInt","value":"${'7'.repeat(4e8)}"}`, /300,000,000 digits/],
  ['a string', () => `"${'x'.repeat(3e8)}"`, /limit of 256 MiB/],
]) {
  t.test(`${what} past its limit is refused by import and by put`, async (t) => {
    const value = makeValue()
    refused(t, await importValue(value), 3, message)
    refused(t, await inShell('pactdb put "$1" a - <"$2"', [newPath(), fileWith(value)]), 3, message)
  })
}

t.test('the longest array that a store holds is imported', async (t) => {
  t.has(await importValue(zeros(100e6)), { code: 0, stderr: '' })
})

t.test('the longest array that a store holds is imported from MessagePack', async (t) => {
  // The map { key: 'a', value: [...] }, with the header of an array of 100,000,000 elements.
  const head = Buffer.from('82a36b6579a161a576616c7565dd05f5e100', 'hex')
  const file = fileWith(Buffer.concat([head, Buffer.alloc(100e6)]))
  t.has(await pactdb(['import', newPath(), file, '--format', 'msgpack']), { code: 0, stderr: '' })
})

t.test('integer names do not count against the limit on other members', async (t) => {
  const members = Array.from({ length: 2 ** 23 + 1 }, (_, i) => `"${i}":0`)
  t.has(await importValue(`{${members.join()}}`), { code: 0, stderr: '' })
})

t.test('a fault after more lines than an array can hold is named by its line', async (t) => {
  const file = fileWith(`[{"key":"a",${'\n'.repeat(2e8)}x}]`)
  refused(t, await pactdb(['import', newPath(), file]), 3, /line 200000001 /)
})
