// Checks that each relative link in the Markdown pages leads to a file, and to a heading in it.
import { existsSync, readdirSync } from 'node:fs'
import { join, posix } from 'node:path'
import t from 'tap'
import { PAGES, proseOf, read, ROOT } from './pages.js'

const atTop = readdirSync(ROOT).filter((name) => name.endsWith('.md'))

/** The anchors that GitHub gives the page's headings. A repeated one gets -1, -2 and so on. */
function anchorsIn(text) {
  const counts = new Map()
  return Array.from(proseOf(text).matchAll(/^#+ (.*)/gm), ([, heading]) => {
    const anchor = heading
      .replace(/\]\(.*?\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-')
    const count = counts.get(anchor) ?? 0
    counts.set(anchor, count + 1)
    return count === 0 ? anchor : `${anchor}-${count}`
  })
}

function brokenLinksIn(path, text) {
  const prose = proseOf(text).replace(/`[^`]*`/g, '')
  const links = Array.from(prose.matchAll(/\]\(([^)\s]+)/g), ([, link]) => link)
  return links.filter((link) => !/^[a-z]+:/.test(link) && !resolves(link))

  function resolves(link) {
    const [file, anchor] = link.split('#')
    if (file === '') return anchorsIn(text).includes(anchor)
    const target = posix.join(posix.dirname(path), file)
    if (!existsSync(join(ROOT, target))) return false
    return anchor === undefined || anchorsIn(read(target)).includes(anchor)
  }
}

t.test('every relative link and anchor resolves', async (t) => {
  for (const path of new Set([...atTop, ...PAGES.keys()])) {
    t.strictSame(brokenLinksIn(path, read(path)), [], path)
  }
})

t.test('the check finds broken links', async (t) => {
  const good = ['#the-open-call', '#the-open-call-1', '../README.md#pactdb', 'https://example.com']
  const bad = ['#absent', '#the-open-call-2', 'absent.md', '../README.md#absent']
  const links = [...good, ...bad].map((link) => `[\`text\`](${link})`)
  const page = ['# The `open()` call', '## The open call', ...links].join('\n')
  t.strictSame(brokenLinksIn('docs/page.md', page), bad)
})
