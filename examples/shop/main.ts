// Keeps two workers running. There is no code for shutting down, because a kill loses nothing.
import cluster from 'node:cluster'

function startWorker() {
  const worker = cluster.fork()
  let hasStarted = false
  worker.once('listening', ({ address, port }) => {
    hasStarted = true
    console.log(`Worker ${worker.process.pid} serves http://${address}:${port}`)
  })
  worker.once('exit', () => {
    // A worker that could not start, as when the port is taken, would only fail again.
    if (!hasStarted) process.exit(1)
    startWorker()
  })
}

if (cluster.isPrimary) {
  startWorker()
  startWorker()
} else {
  await import('./server.js')
}
