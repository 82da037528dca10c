// Blocks of JavaScript and TypeScript.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import ts from 'typescript'
import { nodesIn, programOf } from './compiler.js'
import { newProject, PLAIN } from './project.js'

const PRELUDE = join(import.meta.dirname, 'prelude.d.ts')

/** A server, an address or a path outside of its own folder. */
const REACHES_OUT = /\b(tcp|nats|etcd|postgres|fetch)\(|node:(net|tls|http)|['"`](\/|\.\.\/)/

/**
 * Type-checks all blocks in one program, each as a module. To each it adds its `errors`, and
 * whether it `standsAlone`.
 */
export function compile(blocks) {
  const paths = blocks.map(({ language }, i) => join(import.meta.dirname, `${i}.m${language}`))
  const program = programOf([PRELUDE], new Map(blocks.map(({ code }, i) => [paths[i], code])))
  const checker = program.getTypeChecker()
  const errorsIn = (file) =>
    [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      ({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '),
    )
  const prelude = program.getSourceFile(PRELUDE)
  if (errorsIn(prelude).length > 0) throw new Error(`In the prelude: ${errorsIn(prelude)}`)

  const borrowedIn = (file) =>
    [...nodesIn(file)]
      .filter(ts.isIdentifier)
      .map((name) =>
        ts.isShorthandPropertyAssignment(name.parent)
          ? checker.getShorthandAssignmentValueSymbol(name.parent)
          : checker.getSymbolAtLocation(name),
      )
      .map((symbol) => symbol?.valueDeclaration)
      .filter((declaration) => declaration?.getSourceFile() === prelude)

  return blocks.map((block, i) => {
    const file = program.getSourceFile(paths[i])
    const borrowed = borrowedIn(file)
    const hasImports = file.statements.some(ts.isImportDeclaration)
    const forgotten = hasImports ? borrowed.filter(ts.isBindingElement) : []
    return {
      ...block,
      errors: [...errorsIn(file), ...forgotten.map(({ name }) => `${name.text} is not imported.`)],
      standsAlone: borrowed.length === 0 && !REACHES_OUT.test(block.code),
    }
  })
}

/** What the comments after its `console.log` calls say that it prints. */
export function promisedOutput({ code }) {
  return [...code.matchAll(/console\.log\(.*\) \/\/ (.*\n)/g)].map(([, line]) => line).join('')
}

/** Runs it in an empty project, and gives what it printed. */
export function run({ code }) {
  const compilerOptions = { target: 'es2022', module: 'es2022', verbatimModuleSyntax: true }
  const input = ts.transpileModule(code, { compilerOptions }).outputText
  return execFileSync(process.execPath, ['--input-type=module'], {
    ...PLAIN,
    cwd: newProject(),
    input,
  })
}
