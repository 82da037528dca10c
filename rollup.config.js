// Node takes about a millisecond to load each module, which would be most of a restart. So the
// engine's modules are joined into dist/engine.js, and each leaves a file that exports from there.
import { readdirSync, writeFileSync } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'

const OTHER_ENTRIES = /^(adapters|cli|federation)\b/
const ENGINE = resolve('dist/engine.js')

const modules = readdirSync('dist', { recursive: true })
  .filter((file) => file.endsWith('.js') && !OTHER_ENTRIES.test(file))
  .sort()
  .map((file) => resolve('dist', file))

/** For each module, the names that it exports. In the engine each ends in the module's number. */
const exportsOf = []

function reexport(from, to, names) {
  const path = `./${relative(dirname(from), to).replaceAll(sep, '/')}`.replace('./../', '../')
  return `export { ${names.join(', ')} } from '${path}'\n`
}

const join = {
  name: 'join',
  resolveId: (id) => (id === ENGINE ? id : null),

  async load(id) {
    if (id !== ENGINE) return null
    for (const module of modules) exportsOf.push((await this.load({ id: module })).exports)
    const namesIn = (i) => exportsOf[i].map((name) => `${name} as ${name}$${i}`)
    return modules.map((module, i) => reexport(ENGINE, module, namesIn(i))).join('')
  },

  writeBundle() {
    for (const [i, module] of modules.entries()) {
      const names = exportsOf[i].map((name) => `${name}$${i} as ${name}`)
      writeFileSync(module, reexport(module, ENGINE, names))
    }
  },
}

export default {
  input: ENGINE,
  external: /^[\w@][\w:@/-]*$/,
  treeshake: false,
  plugins: [join],
  output: { file: ENGINE },
}
