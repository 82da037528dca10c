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
  const lines = Object.entries(rows).map(([name, rounds]) => {
    const peers = stores.filter((store) => store !== 'pactdb').map((store) => median(rounds[store]))
    const hasRatio = peers.length > 0 && stores.includes('pactdb')
    const ratio = hasRatio ? `${(median(rounds.pactdb) / best(...peers)).toFixed(2)}×` : ''
    return [name, ...stores.map((store) => rounded(median(rounds[store]))), ratio]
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
