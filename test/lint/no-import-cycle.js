import { readFileSync, statSync } from 'node:fs'
import { dirname, relative, resolve } from 'node:path'
import ts from 'typescript'

/**
 * An ESLint rule against files that import each other in a circle. eslint-plugin-import-x has one,
 * but it passes over imports of types.
 */
export const noImportCycle = {
  meta: { type: 'problem', schema: [], messages: { cycle: 'Imports in a circle: {{circle}}' } },
  create({ filename, sourceCode, cwd, report }) {
    return {
      Program() {
        const seen = new Set()
        for (const { path, at } of importsIn(filename, sourceCode.text)) {
          const way = findWay(path, filename, seen)
          if (way === undefined) continue
          const circle = [filename, ...way].map((file) => relative(cwd, file)).join(' → ')
          report({ loc: sourceCode.getLocFromIndex(at), messageId: 'cycle', data: { circle } })
        }
      },
    }
  },
}

function findWay(from, to, seen) {
  if (from === to) return [to]
  if (seen.has(from)) return undefined
  seen.add(from)
  for (const { path } of importsOf(from)) {
    const way = findWay(path, to, seen)
    if (way !== undefined) return [from, ...way]
  }
  return undefined
}

const known = new Map()

/** An editor keeps the rule loaded while files change. A missing file is for `tsc` to report. */
function importsOf(file) {
  const changedAt = statSync(file, { throwIfNoEntry: false })?.mtimeMs
  if (changedAt === undefined) return []
  if (known.get(file)?.changedAt !== changedAt) {
    known.set(file, { changedAt, imports: importsIn(file, readFileSync(file, 'utf8')) })
  }
  return known.get(file).imports
}

/** Static and dynamic ones, and re-exports, but no packages. */
function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({
      path: resolve(dirname(file), fileName.replace(/\.js$/, '.ts')),
      at: pos,
    }))
}
