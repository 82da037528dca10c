export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export function rounded(number) {
  return Number(number.toPrecision(3)).toLocaleString('en-US')
}

/** `rows` maps each row's name to the rounds of each store. `best` is `Math.max` or `Math.min`. */
export function comparison(title, rows, best) {
  const stores = Object.keys(Object.values(rows)[0])
  const ours = stores.filter((store) => store.startsWith('pactdb'))
  const peers = stores.filter((store) => !ours.includes(store))
  const lines = Object.entries(rows).map(([name, rounds]) => {
    const bestPeer = best(...peers.map((store) => median(rounds[store])))
    const ratios = ours.map((store) => `${(median(rounds[store]) / bestPeer).toFixed(2)}×`)
    const figures = stores.map((store) => rounded(median(rounds[store])))
    return [name, ...figures, peers.length > 0 ? ratios.join(', ') : '']
  })
  return table([title, ...stores, 'pactdb ÷ best peer'], lines)
}

function table(head, lines) {
  const widths = head.map((_, i) => Math.max(...[head, ...lines].map((line) => line[i].length)))
  const format = (line) =>
    `| ${line.map((cell, i) => cell[i === 0 ? 'padEnd' : 'padStart'](widths[i])).join(' | ')} |`
  const rule = widths.map((width, i) => (i === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`))
  return [head, rule, ...lines].map(format).join('\n')
}
