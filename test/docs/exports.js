// What the entry points export, as read from the built types.
import { join } from 'node:path'
import ts from 'typescript'
import { nodesIn, programOf, targetOf } from './compiler.js'
import { PACKAGE, ROOT } from './pages.js'

const DIST = join(ROOT, 'dist')

const entries = Object.entries(PACKAGE.exports)
  .filter(([, { types }]) => types !== undefined)
  .map(([path, { types }]) => [join(PACKAGE.name, path), join(ROOT, types)])
const program = programOf(entries.map(([, file]) => file))
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })

const isOurs = (node) => node.getSourceFile().fileName.startsWith(DIST)
const byName = (a, b) => (a.name < b.name ? -1 : 1)
const commentOf = (symbol) => ts.displayPartsToString(symbol.getDocumentationComment(checker))
const statementOf = (node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node)

/** For each entry point, its `exports`, and the types that they use but that none exports. */
export function readEntries() {
  const symbolsOf = (file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))
  const seen = new Set(
    entries.flatMap(([, file]) => symbolsOf(file).map((symbol) => targetOf(checker, symbol))),
  )
  return entries.map(([name, file]) => ({
    name,
    exports: symbolsOf(file).map(describe).sort(byName),
    unnamed: symbolsOf(file)
      .flatMap((symbol) => [...reachedFrom(targetOf(checker, symbol), seen)])
      .map(describe)
      .sort(byName),
  }))
}

function* reachedFrom(symbol, seen) {
  for (const node of symbol.declarations.flatMap((declaration) => [...nodesIn(declaration)])) {
    const named = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    const used = named && targetOf(checker, named)
    if (!used || seen.has(used) || !used.declarations?.some(isOurStatement)) continue
    seen.add(used)
    yield used
    yield* reachedFrom(used, seen)
  }
}

function isOurStatement(node) {
  return isOurs(node) && !ts.isSourceFile(node) && ts.isSourceFile(statementOf(node).parent)
}

function describe(exported) {
  const symbol = targetOf(checker, exported)
  const type = checker.getDeclaredTypeOfSymbol(symbol)
  const members = type.isUnion() ? [] : checker.getPropertiesOfType(type)
  return {
    name: exported.name,
    isValue: Boolean(symbol.flags & ts.SymbolFlags.Value),
    comment: commentOf(exported) || commentOf(symbol),
    examples: examplesOf(symbol),
    text: symbol.declarations.map(print).join('\n'),
    literals: type.isUnion() ? type.types.map(({ value }) => value).filter(Boolean) : [],
    members: members
      .filter(({ name, declarations }) => !name.startsWith('#') && declarations.some(isOurs))
      .map((member) => ({
        name: member.name,
        comment: commentOf(member),
        examples: examplesOf(member),
      })),
  }
}

function examplesOf(symbol) {
  return symbol.declarations
    .filter(isOurs)
    .flatMap((declaration) => ts.getJSDocTags(declaration))
    .filter(({ tagName }) => tagName.text === 'example')
    .map(({ comment }) => ts.getTextOfJSDocComment(comment))
}

function print(declaration) {
  return printer
    .printNode(ts.EmitHint.Unspecified, statementOf(declaration), declaration.getSourceFile())
    .replace(/^(export )?(declare )?/, '')
}
