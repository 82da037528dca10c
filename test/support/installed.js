import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PACKAGE, ROOT } from '../docs/pages.js'

/**
 * Copies the built package into a project's node_modules, with the one dependency that `open` can
 * load. A link would not do, because bundlers treat a linked package as the project's own source.
 */
export function installIn(project) {
  const copy = (from, to) => cpSync(join(ROOT, from), join(project, to), { recursive: true })
  for (const name of ['package.json', ...PACKAGE.files]) copy(name, `node_modules/pactdb/${name}`)
  copy('node_modules/msgpackr', 'node_modules/msgpackr')
  const manifest = { private: true, type: 'module', dependencies: { pactdb: PACKAGE.version } }
  writeFileSync(join(project, 'package.json'), JSON.stringify(manifest))
}
