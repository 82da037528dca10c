import { Command } from 'commander'

export { EXIT } from '../../dist/cli/failure.js'

/** The `pactdb` command as it defines itself. It parses as ever, but then does nothing. */
export const program = await catchProgram()

async function catchProgram() {
  const { parseAsync, hook } = Command.prototype
  const [caught, listeners] = [[], process.listeners('uncaughtException')]
  Command.prototype.parseAsync = async function () {
    caught.push(this)
  }
  // The hook would read the key files that an example names.
  Command.prototype.hook = function () {
    return this
  }
  await import('../../dist/cli/main.js')
  Object.assign(Command.prototype, { parseAsync, hook })
  for (const listener of process.listeners('uncaughtException')) {
    if (!listeners.includes(listener)) process.off('uncaughtException', listener)
  }

  const quiet = () => undefined
  for (const command of [caught[0], ...caught[0].commands]) {
    command.configureOutput({ writeOut: quiet, writeErr: quiet, outputError: quiet })
  }
  for (const command of caught[0].commands) command.action(quiet)
  return caught[0]
}

/** With `--help`, which commander keeps apart. */
export const flagsOf = (command) => command.createHelp().visibleOptions(command)
