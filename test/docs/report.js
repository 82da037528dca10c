import { EXIT, flagsOf, program } from './command.js'

export const REPORT = 'docs/reference/api-report.txt'

const HEAD = `What pactdb promises: the types of each entry point, and the command.
A test compares this file with the build. After a change that is meant, run \`npm run api\`.`

export function reportOf(entries) {
  const sections = [
    ...entries.flatMap(({ name, exports, unnamed }) => [
      `== ${name}`,
      ...exports.map(({ text }) => text),
      ...(unnamed.length > 0 ? [`== ${name}: used by the above, but not exported`] : []),
      ...unnamed.map(({ text }) => text),
    ]),
    '== The command',
    ...[program, ...program.commands].map(usageOf),
    '== Exit codes',
    Object.entries(EXIT)
      .map(([name, code]) => `${code} ${name}`)
      .join('\n'),
  ]
  return `${[HEAD, ...sections].join('\n\n')}\n`
}

function usageOf(command) {
  const operands = command.registeredArguments.map((operand) => {
    const name = operand.argChoices?.join('|') ?? operand.name()
    return operand.required ? `<${name}>` : `[${name}]`
  })
  const flags = flagsOf(command).map(({ flags, argChoices, defaultValue }) =>
    [flags, argChoices?.join('|'), defaultValue !== undefined && `(default: ${defaultValue})`]
      .filter(Boolean)
      .join(' '),
  )
  const names = command.parent ? [command.parent.name(), command.name()] : [command.name()]
  return [[...names, ...operands].join(' '), ...flags].join('\n    ')
}
