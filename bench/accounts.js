export const OPENING_BALANCE = 1000
export const LOAD_BATCH = 10_000

export function keyOf(number) {
  return `account:${String(number).padStart(8, '0')}`
}

export function account(number) {
  return {
    name: `Holder ${number}`,
    currency: 'EUR',
    balance: OPENING_BALANCE,
    branch: number % 1000,
    opened: 1_700_000_000 + number,
    active: true,
  }
}

export function* batches(end, start = 0) {
  for (let first = start; first < end; first += LOAD_BATCH) {
    const length = Math.min(LOAD_BATCH, end - first)
    yield Array.from({ length }, (_, i) => [keyOf(first + i), account(first + i)])
  }
}

export function randomBelow(limit) {
  return Math.floor(Math.random() * limit)
}

/** The keys of two different accounts. */
export function randomPair(count) {
  const from = randomBelow(count)
  return [keyOf(from), keyOf((from + 1 + randomBelow(count - 1)) % count)]
}

export function move(from, to) {
  from.balance -= 1
  to.balance += 1
}
