import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'

export const ENTRY = import.meta.resolve('pactdb')

/**
 * Runs `main({ open, say, hear }, ...args)` in a process of its own. It is sent as text, so it can
 * use nothing from around it. `shell` runs first, and `through` is a command that runs Node.
 */
export function startChild(
  t,
  main,
  args = [],
  { flags = [], env = {}, shell = ':', through = [] } = {},
) {
  const source = `
    import { writeSync } from 'node:fs'
    import { once } from 'node:events'
    const pactdb = await import(${JSON.stringify(ENTRY)})
    const open = (path, options) => pactdb.open(path, { recovery: process.env.RECOVERY, ...options })
    const say = (value) => writeSync(1, JSON.stringify(value) + '\\n')
    const hear = () => once(process.stdin, 'data')
    await (${main})({ open, say, hear }, ...${JSON.stringify(args)})`
  const words = [...through, process.execPath, ...flags, '--input-type=module', '-e', source]
  // The test runner puts its loaders into the environment of whatever is spawned.
  const child = spawn('sh', ['-c', `unset NODE_OPTIONS; ${shell}; exec "$@"`, 'sh', ...words], {
    env: { ...process.env, ...env },
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const exited = once(child, 'exit').then(([code, signal]) => signal ?? code)
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  const signal = (name) => child.kill(name)
  t.teardown(() => signal('SIGKILL'))

  return {
    exited,
    signal,
    tell: (line = '') => child.stdin.write(`${line}\n`),
    async next() {
      const { done, value } = await lines.next()
      if (done) throw new Error(`The child ended with ${await exited}`)
      return JSON.parse(value)
    },
    /** All that it says from now until it ends. */
    async rest() {
      const said = []
      for await (const line of lines) said.push(JSON.parse(line))
      return said
    },
    kill() {
      signal('SIGKILL')
      return exited
    },
  }
}
