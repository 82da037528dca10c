import { join } from 'node:path'
import ts from 'typescript'
import { ROOT } from './pages.js'

const OPTIONS = {
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.NodeNext,
  lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
  typeRoots: [join(ROOT, 'node_modules/@types')],
  strict: true,
  // The guides are in JavaScript.
  noImplicitAny: false,
  useUnknownInCatchVariables: false,
  allowJs: true,
  checkJs: true,
  noEmit: true,
}

/** Programs share the files on disk, since parsing Node's types takes most of their time. */
const parsed = new Map()

/** A program of files on disk, and of `texts` by the paths that they would have. */
export function programOf(files, texts = new Map(), options = {}) {
  const host = ts.createCompilerHost(OPTIONS, true)
  const parse = host.getSourceFile
  host.readFile = (path) => texts.get(path) ?? ts.sys.readFile(path)
  host.getSourceFile = (path, ...rest) => {
    if (texts.has(path)) return parse(path, ...rest)
    if (!parsed.has(path)) parsed.set(path, parse(path, ...rest))
    return parsed.get(path)
  }
  return ts.createProgram([...files, ...texts.keys()], { ...OPTIONS, ...options }, host)
}

/** Type-checks a module. The package's name resolves to the package that the file lies in. */
export function errorsIn(text, directory = join(ROOT, 'test'), options = {}) {
  const path = join(directory, 'example.mts')
  const program = programOf([], new Map([[path, text]]), options)
  const file = program.getSourceFile(path)
  return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
    ({ start, messageText }) =>
      `${file.getLineAndCharacterOfPosition(start).line + 1}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
  )
}

export function* nodesIn(node) {
  yield node
  const children = []
  node.forEachChild((child) => void children.push(child))
  for (const child of children) yield* nodesIn(child)
}

export function targetOf(checker, symbol) {
  return symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
}
