// A web server of three workers that count visits in one store. The primary prints its port, and
// replaces its oldest worker for each line that it reads. It stops them all when its input ends.
import cluster from 'node:cluster'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { createInterface } from 'node:readline'
import { open } from 'pactdb'

if (cluster.isPrimary) {
  const workers = []
  const start = async () => {
    const worker = cluster.fork()
    workers.push(worker)
    const [{ port }] = await once(worker, 'listening')
    return port
  }
  const stop = (worker) => once(worker.disconnect(), 'exit')
  cluster.on('exit', (worker, code) => {
    if (code !== 0 || !worker.exitedAfterDisconnect) process.exit(1)
  })

  const [port] = await Promise.all([start(), start(), start()])
  console.log(String(port))
  for await (const line of createInterface(process.stdin)) {
    await start()
    await stop(workers.shift())
    console.log(line)
  }
  await Promise.all(workers.map(stop))
} else {
  const db = await open('./data', { shared: true, recovery: process.argv[2] })
  const visit = () => db.transaction((tx) => tx.update('visits', (n = 0) => n + 1))
  createServer(async (request, response) => {
    const visits = request.method === 'POST' ? await visit() : db.get('visits')
    response.end(JSON.stringify({ visits, worker: cluster.worker.id }))
  })
    .on('close', () => db.close())
    .listen(0, '127.0.0.1')
}
