// Node takes about a millisecond to load each module, which would be most of a restart. So the
// engine's modules are joined into dist/engine.js, and each leaves a file that exports from there.
import { readdirSync, writeFileSync } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'

const OTHER_ENTRIES = /^(adapters|cli|federation|network)\b/
const ENGINE = resolve('dist/engine.js')

const modules = readdirSync('dist', { recursive: true })
  .filter((file) => file.endsWith('.js') && !OTHER_ENTRIES.test(file))
  .sort()
  .map((file) => resolve('dist', file))

/** For each module, the names that it exports. */
const exportsOf = []

function pathBetween(from, to) {
  return `./${relative(dirname(from), to).replaceAll(sep, '/')}`.replace('./../', '../')
}

// V8 cannot fold or inline as freely what a module exports. So the engine exports only a copy of
// each module's names, and its own code keeps to the originals.
function engineEntry(module, i) {
  const imports = exportsOf[i].map((name) => `${name} as ${name}$${i}`)
  const fields = exportsOf[i].map((name) => `${name}: ${name}$${i}`)
  return (
    `import { ${imports.join(', ')} } from '${pathBetween(ENGINE, module)}'\n` +
    `export const module${i} = () => ({ ${fields.join(', ')} })\n`
  )
}

function stub(module, i) {
  return (
    `import { module${i} } from '${pathBetween(module, ENGINE)}'\n` +
    `export const { ${exportsOf[i].join(', ')} } = module${i}()\n`
  )
}

const join = {
  name: 'join',
  resolveId: (id) => (id === ENGINE ? id : null),

  async load(id) {
    if (id !== ENGINE) return null
    for (const module of modules) exportsOf.push((await this.load({ id: module })).exports)
    return modules.map(engineEntry).join('')
  },

  writeBundle() {
    for (const [i, module] of modules.entries()) writeFileSync(module, stub(module, i))
  },
}

export default {
  input: ENGINE,
  external: /^[\w@][\w:@/-]*$/,
  treeshake: false,
  plugins: [join],
  output: { file: ENGINE },
}
