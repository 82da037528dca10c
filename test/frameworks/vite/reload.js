// Edits counter.js and has Vite load it again, twice, without closing the stores of the earlier
// editions. It prints what each edition reads in the end. The argument is Vite's option `ssr`.
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'vite'

const vite = await createServer({
  logLevel: 'warn',
  server: { middlewareMode: true, ws: false, watch: null },
  ssr: JSON.parse(process.argv[2]),
})
const source = readFileSync('counter.js', 'utf8')
const editions = []
for (const edition of [1, 2, 3]) {
  writeFileSync('counter.js', source.replace(/edition = \d/, `edition = ${edition}`))
  vite.moduleGraph.invalidateAll()
  const counter = await vite.ssrLoadModule('/counter.js')
  await counter.visit()
  editions.push(counter)
}
console.log(
  JSON.stringify({
    seen: editions.map(({ edition, db }) => [edition, db.role, db.get('visits')]),
    copies: new Set(editions.map(({ db }) => db.constructor)).size,
  }),
)
await vite.close()
