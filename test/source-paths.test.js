// Checks that the pages about pactdb's inside name only files and folders that exist.
import { existsSync, readdirSync } from 'node:fs'
import { join, sep } from 'node:path'
import t from 'tap'
import { PAGES, read, ROOT } from './docs/pages.js'

const INTERNALS = [...PAGES.keys()].filter((page) => page.startsWith('docs/internals/'))

const known = ['lib', 'test'].flatMap((top) =>
  readdirSync(join(ROOT, top), { recursive: true }).map((path) => join(sep, top, path)),
)

/** What a page has in backticks that looks like a source file or a folder. */
function pathsIn(page) {
  return Array.from(read(page).matchAll(/`([\w./-]+(?:\.ts|\.js|\/))`/g), ([, path]) => path)
}

/** A page may give a path from the repository's root, or from a folder that it speaks of. */
function exists(path) {
  const ending = join(sep, path.replace(/\/$/, ''))
  return existsSync(join(ROOT, path)) || known.some((whole) => whole.endsWith(ending))
}

t.test('every path in the tour is in lib/', async (t) => {
  const paths = pathsIn('docs/internals/tour.md').map((path) => path.replace(/^lib\//, ''))
  t.ok(paths.length > 20)
  t.strictSame(
    paths.filter((path) => !existsSync(join(ROOT, 'lib', path))),
    [],
  )
})

t.test('every path in the pages for contributors exists', async (t) => {
  t.ok(pathsIn('docs/internals/architecture.md').length > 20)
  t.ok(pathsIn('docs/internals/testing.md').length > 10)
  for (const page of [...INTERNALS, 'docs/glossary.md', 'CONTRIBUTING.md']) {
    t.strictSame(
      pathsIn(page).filter((path) => !exists(path)),
      [],
      page,
    )
  }
})
