import { Queue, Worker } from 'bullmq'

/** @returns {Promise<import('./orders.js').Jobs>} */
export async function openJobs({ address: connection, concurrency }, run) {
  // Like pactdb, it deletes a job that has finished.
  const queue = new Queue('receipts', { connection, defaultJobOptions: { removeOnComplete: true } })
  const worker = new Worker('receipts', async (job) => run(job.data), { connection, concurrency })
  await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()])
  return {
    add: (body) => queue.add('receipt', body),
    unfinished: () => queue.getJobCountByTypes(),
    async close() {
      await worker.close()
      await queue.close()
    },
  }
}
