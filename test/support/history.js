// Checks a history of transactions over lists that are only appended to. Since each read shows a
// list's whole past, the order of its versions can be read off, and with it every dependency
// (Adya's graph, recovered as in Elle). The history is strictly serializable if that graph has no
// cycle.
//
// A transaction is { id, committed, start, end, operations }, and an operation is { append: key,
// item } or { read: key, items }. An absent key reads as []. Items are unique.

/** Describes the first anomaly, or returns `undefined`. `final` maps each key to its last list. */
export function findAnomaly(history, final) {
  const committed = history.filter((tx) => tx.committed)
  const writerOf = new Map()
  for (const tx of committed) {
    for (const { append, item } of tx.operations) {
      if (append === undefined) continue
      if (!final[append]?.includes(item))
        return `lost write: ${tx.id} appended ${item} to ${append}`
      writerOf.set(item, tx)
    }
  }

  const edges = new Map(committed.map((tx) => [tx, new Map()]))
  const depend = (from, to, kind) => {
    if (from !== undefined && to !== undefined && from !== to) edges.get(from).set(to, kind)
  }
  for (const before of committed) {
    for (const after of committed) if (before.end < after.start) depend(before, after, 'time')
  }
  for (const [key, items] of Object.entries(final)) {
    if (new Set(items).size < items.length) return `repeated write: ${key} is ${items}`
    for (const [i, item] of items.entries()) {
      if (!writerOf.has(item)) return `aborted write: ${item} is in ${key}`
      depend(writerOf.get(items[i - 1]), writerOf.get(item), 'ww')
    }
  }
  for (const tx of committed) {
    for (const [step, { read: key, items }] of tx.operations.entries()) {
      if (key === undefined) continue
      const order = final[key] ?? []
      if (items.some((item, i) => item !== order[i]))
        return `dirty read: ${tx.id} saw ${items} in ${key}`
      const own = tx.operations.slice(0, step).filter(({ append }) => append === key)
      if (own.some(({ item }) => !items.includes(item))) return `unseen write: ${tx.id} in ${key}`
      depend(writerOf.get(items.at(-1)), tx, 'wr')
      depend(tx, writerOf.get(order[items.length]), 'rw')
    }
  }
  return findCycle(edges)
}

function findCycle(edges) {
  const cleared = new Set()
  const path = []
  const visit = (tx) => {
    if (cleared.has(tx)) return undefined
    if (path.includes(tx)) {
      const cycle = [...path.slice(path.indexOf(tx)), tx]
      const steps = cycle.slice(1).map((to, i) => ` -${edges.get(cycle[i]).get(to)}-> ${to.id}`)
      return `cycle: ${tx.id}${steps.join('')}`
    }
    path.push(tx)
    for (const next of edges.get(tx).keys()) {
      const cycle = visit(next)
      if (cycle !== undefined) return cycle
    }
    cleared.add(path.pop())
    return undefined
  }
  for (const tx of edges.keys()) {
    const cycle = visit(tx)
    if (cycle !== undefined) return cycle
  }
  return undefined
}
