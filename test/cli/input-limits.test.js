// Input that is too large is refused with the limit, and does not end the process.
// test/large/input-limits.js has the limits that take hundreds of megabytes to reach.
import { existsSync } from 'node:fs'
import t from 'tap'
import { entriesOf, newPath, refused } from './import-support.js'
import { inShell } from './support.js'

t.jobs = 2

const list = (element, count) => `${`${element},`.repeat(count - 1)}${element}`

function inSmallHeap(args, input) {
  return inShell('export NODE_OPTIONS=--max-old-space-size=32; pactdb "$@"', args, { input })
}

for (const [what, value] of Object.entries({
  'very many objects': `[${list('{}', 2e6)}]`,
  'arrays that take more room than their text suggests': `[${list('[0]', 3e5)}]`,
  'numbers that are boxed all at once': `[${list('0.5', 9e5)},"x"]`,
  'very many members': `{${Array.from({ length: 7e5 }, (_, i) => `"k${i}":0`).join()}}`,
  'a long string': `"${'x'.repeat(4e7)}"`,
})) {
  t.test(`a value of ${what} is refused if the heap cannot hold it`, async (t) => {
    const store = newPath()
    const record = `{"key":"a","value":1}\n{"key":"b","value":${value}}`
    const message = /heap limit of \d+ MiB.*--max-old-space-size/
    refused(t, await inSmallHeap(['import', store, '-'], record), 3, /^pactdb: line 2: .*heap/)
    refused(t, await inSmallHeap(['put', store, 'a', '-'], value), 3, message)
    t.notOk(existsSync(store))
  })
}

for (const [what, value] of Object.entries({
  'small integers': `[${list('1', 1e6)}]`,
  'Japanese text': `"${'語'.repeat(8e6)}"`,
  'text with one accent': `"é${'x'.repeat(18e6)}"`,
})) {
  t.test(`a large value of ${what} is imported if the heap can hold it`, async (t) => {
    const result = await inSmallHeap(['import', newPath(), '-'], `{"key":"a","value":${value}}`)
    t.has(result, { code: 0, stderr: '' })
  })
}

t.test('the garbage of earlier records does not count against a later one', async (t) => {
  const store = newPath()
  const line = (_, i) => `{"key":"k${i}","value":[${list('{}', 1e5)}]}\n`
  const input = Array.from({ length: 6 }, line).join('')
  t.has(await inSmallHeap(['import', store, '-'], input), { code: 0, stderr: '' })
  t.equal((await entriesOf(store))[3][1].length, 1e5)
})

t.test('commas and brackets within a string are not counted', async (t) => {
  const [store, value] = [newPath(), `\\"${'[{,'.repeat(1e6)}`]
  t.has(await inSmallHeap(['put', store, 'a', '-'], JSON.stringify(value)), { code: 0 })
  t.ok((await entriesOf(store))[0][1] === value)
})

t.test('a file of NeDB with more ids than the heap holds is refused', async (t) => {
  const input = Array.from({ length: 3e5 }, (_, i) => `{"_id":"d${i}"}\n`).join('')
  const result = await inSmallHeap(['import', newPath(), '-', '--format', 'nedb'], input)
  refused(t, result, 3, /heap limit.*no store was made/)
})

t.test('an object with too many members is refused before it is parsed', async (t) => {
  // The parser would stop at the second member, whose name is that of the first.
  const input = `{${list('"":0', 2 ** 23)}}`
  const result = await inShell('pactdb put "$1" a -', [newPath()], { input })
  refused(t, result, 3, /An object passes the limit of 8,388,607 members/)
})

t.test('endless nesting is refused', async (t) => {
  const result = await inSmallHeap(['put', newPath(), 'a', '-'], '['.repeat(1e7))
  refused(t, result, 3, /nested past the limit/)
})
