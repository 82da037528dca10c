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
  const itemsIn = new Map(Object.entries(final).map(([key, items]) => [key, new Set(items)]))
  const writerOf = new Map()
  for (const tx of committed) {
    for (const { append, item } of tx.operations) {
      if (append === undefined) continue
      if (!itemsIn.get(append)?.has(item))
        return `lost write: ${tx.id} appended ${item} to ${append}`
      writerOf.set(item, tx)
    }
  }

  const edges = new Map(committed.map((tx) => [tx, new Map()]))
  const depend = (from, to, kind) => {
    if (from !== undefined && to !== undefined && from !== to) edges.get(from).set(to, kind)
  }
  for (const [key, items] of Object.entries(final)) {
    if (itemsIn.get(key).size < items.length) return `repeated write: ${key} is ${items}`
    for (const [i, item] of items.entries()) {
      if (!writerOf.has(item)) return `aborted write: ${item} is in ${key}`
      depend(writerOf.get(items[i - 1]), writerOf.get(item), 'ww')
    }
  }
  for (const tx of committed) {
    const own = new Map()
    for (const { read: key, items, append, item } of tx.operations) {
      if (append !== undefined) own.set(append, (own.get(append) ?? new Set()).add(item))
      if (key === undefined) continue
      const order = final[key] ?? []
      if (items.some((item, i) => item !== order[i]))
        return `dirty read: ${tx.id} saw ${items} in ${key}`
      if (own.has(key) && items.filter((seen) => own.get(key).has(seen)).length < own.get(key).size)
        return `unseen write: ${tx.id} in ${key}`
      depend(writerOf.get(items.at(-1)), tx, 'wr')
      depend(tx, writerOf.get(order[items.length]), 'rw')
    }
  }
  addRealTime(edges, committed)
  const onCycle = findNodeOnCycle(edges)
  return onCycle && describe(shortestCycle(edges, onCycle), edges)
}

/**
 * Each start is a moment, which leads to its transaction and to the next moment. A transaction
 * leads to the first moment after its end, and so to all that start later, by a single edge.
 */
function addRealTime(edges, committed) {
  const moments = committed.map((tx) => ({ startOf: tx })).sort(by(({ startOf }) => startOf.start))
  for (const [i, moment] of moments.entries()) {
    edges.set(moment, new Map([[moment.startOf, 'time']]))
    if (i > 0) edges.get(moments[i - 1]).set(moment, 'time')
  }
  let next = 0
  for (const tx of committed.toSorted(by(({ end }) => end))) {
    while (next < moments.length && moments[next].startOf.start <= tx.end) next++
    if (next < moments.length) edges.get(tx).set(moments[next], 'time')
  }
}

function by(timeOf) {
  return (a, b) => (timeOf(a) > timeOf(b)) - (timeOf(a) < timeOf(b))
}

function isTransaction(node) {
  return node.startOf === undefined
}

/** Depth first, with a stack of its own, since a path can be as long as the history. */
function findNodeOnCycle(edges) {
  const entered = new Set()
  const cleared = new Set()
  const path = [{ successors: edges.keys() }]
  while (path.length > 0) {
    const { done, value: node } = path.at(-1).successors.next()
    if (done) {
      cleared.add(path.pop().node)
    } else if (!entered.has(node)) {
      entered.add(node)
      path.push({ node, successors: edges.get(node).keys() })
    } else if (!cleared.has(node)) {
      const nodes = path.map((step) => step.node)
      return nodes.slice(nodes.indexOf(node)).find(isTransaction)
    }
  }
  return undefined
}

/** The transactions on a way from `first` back to itself that has as few of them as can be. */
function shortestCycle(edges, first) {
  const cameFrom = new Map()
  const queue = [first]
  for (const tx of queue) {
    const throughMoments = [tx]
    for (const node of throughMoments) {
      for (const next of edges.get(node).keys()) {
        if (cameFrom.has(next)) continue
        cameFrom.set(next, tx)
        const waiting = isTransaction(next) ? queue : throughMoments
        waiting.push(next)
      }
    }
    if (cameFrom.has(first)) break
  }
  const backwards = [first]
  do backwards.push(cameFrom.get(backwards.at(-1)))
  while (backwards.at(-1) !== first)
  return backwards.reverse()
}

function describe(cycle, edges) {
  const kindOf = (from, to) => edges.get(from).get(to) ?? 'time'
  const steps = cycle.slice(1).map((to, i) => ` -${kindOf(cycle[i], to)}-> ${to.id}`)
  return `cycle: ${cycle[0].id}${steps.join('')}`
}
