// Node takes about a millisecond to load each module, which would be most of a restart. So the
// modules that `open` needs are joined into dist/bundle.js. Each leaves a stub in its place, which
// exports its names from the bundle.
import { readdirSync, writeFileSync } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'

const OTHER_ENTRIES = /^(adapters|cli|collections|federation|indexing|network|remote|sharing)\b/
const BUNDLE = resolve('dist/bundle.js')

const modules = readdirSync('dist', { recursive: true })
  .filter((file) => file.endsWith('.js') && !OTHER_ENTRIES.test(file))
  .sort()
  .map((file) => resolve('dist', file))

/** For each module, the names that it exports. */
const exportsOf = []

function pathBetween(from, to) {
  return `./${relative(dirname(from), to).replaceAll(sep, '/')}`.replace('./../', '../')
}

// V8 cannot fold or inline as freely what a module exports. So the bundle exports only a copy of
// each module's names, and its own code keeps to the originals.
function bundleEntry(module, i) {
  const imports = exportsOf[i].map((name) => `${name} as ${name}$${i}`)
  const fields = exportsOf[i].map((name) => `${name}: ${name}$${i}`)
  return (
    `import { ${imports.join(', ')} } from '${pathBetween(BUNDLE, module)}'\n` +
    `export const module${i} = () => ({ ${fields.join(', ')} })\n`
  )
}

function stub(module, i) {
  return (
    `import { module${i} } from '${pathBetween(module, BUNDLE)}'\n` +
    `export const { ${exportsOf[i].join(', ')} } = module${i}()\n`
  )
}

const join = {
  name: 'join',
  resolveId: (id) => (id === BUNDLE ? id : null),

  async load(id) {
    if (id !== BUNDLE) return null
    for (const module of modules) exportsOf.push((await this.load({ id: module })).exports)
    return modules.map(bundleEntry).join('')
  },

  writeBundle() {
    for (const [i, module] of modules.entries()) writeFileSync(module, stub(module, i))
  },
}

export default {
  input: BUNDLE,
  // The code for sharing, and that for checking and repairing indexes, is imported only when needed.
  external: [
    /^[\w@][\w:@/-]*$/,
    resolve('dist/sharing/open-shared.js'),
    resolve('dist/indexing/check.js'),
    resolve('dist/indexing/repair.js'),
  ],
  treeshake: false,
  plugins: [join],
  output: { file: BUNDLE },
}
