import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, sep } from 'node:path'
import t from 'tap'

const ROOT = join(import.meta.dirname, '..')

/** What a page has in backticks that looks like a source file or a folder. */
function pathsIn(page) {
  const text = readFileSync(join(ROOT, 'docs/internals', page), 'utf8')
  return Array.from(text.matchAll(/`([\w./-]+(?:\.ts|\.js|\/))`/g), ([, path]) => path)
}

t.test('every path in the tour is in lib/', async (t) => {
  const paths = pathsIn('tour.md').map((path) => path.replace(/^lib\//, ''))
  t.ok(paths.length > 20)
  t.strictSame(
    paths.filter((path) => !existsSync(join(ROOT, 'lib', path))),
    [],
  )
})

t.test(
  'every path in docs/internals/source.md exists, within whichever folder it speaks of',
  async (t) => {
    const known = ['lib', 'test'].flatMap((top) =>
      readdirSync(join(ROOT, top), { recursive: true }).map((path) => join(sep, top, path)),
    )
    const exists = (path) =>
      existsSync(join(ROOT, path)) ||
      known.some((whole) => whole.endsWith(join(sep, path.replace(/\/$/, ''))))
    const paths = pathsIn('source.md')
    t.ok(paths.length > 20)
    t.strictSame(
      paths.filter((path) => !exists(path)),
      [],
    )
  },
)
