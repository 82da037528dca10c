// @ts-check
// The orders that every store is given, and what the benchmark asks of a store.
import { hash } from '../noise.js'

export const ORDERS_PER_USER = 40
export const PAGE = 20

/** @typedef {ReturnType<typeof order>} Order */

/**
 * Each write resolves once it is durable.
 * @typedef {object} Orders
 * @property {(orders: Order[]) => unknown} load Inserts orders in one transaction.
 * @property {(order: Order) => unknown} insert
 * @property {(order: Order) => unknown} insertSharing Like `insert`, but it may share a commit.
 * @property {(code: string) => Order | undefined} byCode
 * @property {(user: string) => Order[]} newest The last `PAGE` orders of a user.
 * @property {() => number[]} counts The number of records, and of the entries in each index.
 * @property {() => unknown} close
 */

/**
 * A queue with one worker.
 * @typedef {object} Jobs
 * @property {(body: Order) => Promise<unknown>} add Resolves once the job is durable.
 * @property {() => number | Promise<number>} unfinished Counts the jobs in any state.
 * @property {() => unknown} close
 */

/**
 * Ids and times rise, codes are in no order, and the users take turns.
 * @param {number} id
 * @param {number} users
 */
export function order(id, users) {
  return {
    id,
    code: codeOf(id),
    user: userOf(id % users),
    at: 1_700_000_000_000 + 1000 * id,
    total: hash(id) % 100_000,
    status: 'paid',
  }
}

/**
 * The orders from `start` up to `end`, which is left out.
 * @param {number} start
 * @param {number} end
 * @param {number} users
 */
export function ordersBetween(start, end, users) {
  return Array.from({ length: end - start }, (_, i) => order(start + i, users))
}

/** @param {number} id */
export function codeOf(id) {
  return hash(id).toString(36).padStart(7, '0')
}

/** @param {number} number */
export function userOf(number) {
  return `user-${number}`
}
