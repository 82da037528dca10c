import assert from 'node:assert/strict'
import { keyOf, OPENING_BALANCE, randomBelow } from '../accounts.js'

/** The accounts, cut into one run of numbers for each node. */
export function split(objects, nodes) {
  const bound = (index) => Math.floor((objects * index) / nodes)
  return Array.from({ length: nodes }, (_, i) => ({ start: bound(i), end: bound(i + 1) }))
}

export function randomKey({ start, end }) {
  return keyOf(start + randomBelow(end - start))
}

export function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0)
}

/** `totals` has the sum of the balances on each node. */
export function checkBalances(totals, objects) {
  assert.equal(sum(totals), objects * OPENING_BALANCE, 'The balances must add up')
}
