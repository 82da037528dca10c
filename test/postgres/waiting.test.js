import { EventEmitter } from 'node:events'
import t from 'tap'
import { PoolMonitor } from '../../dist/adapters/postgres/pool-monitor.js'
import { systemClock } from '../../dist/base/clock.js'
import { times } from '../support/async.js'
import { countCalls } from '../support/count-calls.js'
import { SimulatedClock } from '../support/simulated-clock.js'

const LIMITS = { lockTimeout: 250, longestWait: 10_000 }

/** A pool of one connection. */
function smallPool() {
  let free = Promise.resolve()
  return {
    connect() {
      const client = new EventEmitter()
      const turn = free.then(() => client)
      free = new Promise((resolve) => (client.release = resolve))
      return turn
    },
  }
}

t.test('branches do not keep polling while their queue for a connection moves', async (t) => {
  const clock = new SimulatedClock()
  t.capture(systemClock, 'after', clock.after)
  const callsAt = (branchMs) => {
    const monitor = new PoolMonitor(smallPool())
    const branch = async () => {
      const connection = await monitor.acquire(undefined, LIMITS, new AbortController().signal)
      await clock.sleep(branchMs)
      connection.release()
    }
    return countCalls(() => clock.run(Promise.all(times(200, branch))))
  }
  const ratio = (await callsAt(50)) / (await callsAt(5))
  t.ok(ratio < 2, `ten times the wait takes ${ratio.toFixed(1)} times the calls`)
})
