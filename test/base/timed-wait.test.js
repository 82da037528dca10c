import { getEventListeners } from 'node:events'
import t from 'tap'
import { settlesWithin } from '../../dist/base/timed-wait.js'
import { SimulatedClock } from '../support/simulated-clock.js'

const never = new Promise(() => undefined)

t.test('a promise that settles in time, either way, leaves no timer or listener', async (t) => {
  const clock = new SimulatedClock()
  const { signal } = new AbortController()
  t.equal(await clock.run(settlesWithin(clock, clock.sleep(9), 10, signal)), true)
  t.equal(await clock.run(settlesWithin(clock, Promise.reject(new Error('no')), 10)), true)
  t.strictSame(getEventListeners(signal, 'abort'), [])
  await t.rejects(clock.run(never), /nothing is left to happen/)
  t.equal(clock.now(), 9)
})

t.test('a late promise is given up, and its later failure is not unhandled', async (t) => {
  const clock = new SimulatedClock()
  const late = clock.sleep(11).then(() => Promise.reject(new Error('late')))
  t.equal(await clock.run(settlesWithin(clock, late, 10)), false)
  t.equal(clock.now(), 10)
  await clock.run(clock.sleep(5))
})

t.test('a signal ends the wait with its reason', async (t) => {
  const clock = new SimulatedClock()
  const controller = new AbortController()
  clock.after(3, () => controller.abort(new Error('stop')))
  await t.rejects(clock.run(settlesWithin(clock, never, 10, controller.signal)), /stop/)
  await t.rejects(clock.run(settlesWithin(clock, never, 10, controller.signal)), /stop/)
  t.equal(clock.now(), 3)
})
