/** A child's half of `startChild`: does what the parent asks, and ends when the parent does. */
export function serve(commands, startupMs = performance.now()) {
  process.on('message', async ({ command, ...settings }) => {
    process.send({ result: await commands[command](settings) })
  })
  process.on('disconnect', () => process.exit())
  process.send({ result: startupMs })
}
