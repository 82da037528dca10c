import { cpus } from 'node:os'

/** Progress goes to stderr, so that stdout holds only the results. */
export function say(text) {
  console.error(`… ${text}`)
}

/** @param {number[]} numbers */
export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** @param {number} number */
export function counted(number) {
  return number.toLocaleString('en-US')
}

/** @param {number} number */
export function rounded(number) {
  return counted(Number(number.toPrecision(3)))
}

export function times(ratio) {
  return `${ratio.toFixed(2)}×`
}

export function machine() {
  return `Node ${process.version}, ${cpus().length} cores of ${cpus()[0].model}`
}

/**
 * `rows` maps each row's name to the rounds of each store. `best` is `Math.max` or `Math.min`. Each
 * of `ratios` is a column that divides the stores `of` by the best of the stores `to`, if they ran.
 */
export function comparison(title, rows, best, ratios) {
  const stores = Object.keys(Object.values(rows)[0])
  const thatRan = (names) => names.filter((name) => stores.includes(name))
  const shown = ratios
    .map(({ heading, of, to }) => ({ heading, of: thatRan(of), to: thatRan(to) }))
    .filter(({ of, to }) => of.length > 0 && to.length > 0)
  const lines = Object.entries(rows).map(([name, rounds]) => {
    const figure = (store) => median(rounds[store])
    const quotients = shown.map(({ of, to }) =>
      of.map((store) => times(figure(store) / best(...to.map(figure)))).join(', '),
    )
    return [name, ...stores.map((store) => rounded(figure(store))), ...quotients]
  })
  return table([title, ...stores, ...shown.map(({ heading }) => heading)], lines)
}

/**
 * A Markdown table. The first `textColumns` are aligned to the left, and the rest to the right.
 * @param {string[]} head
 * @param {string[][]} lines
 */
export function table(head, lines, textColumns = 1) {
  const widths = head.map((_, i) => Math.max(...[head, ...lines].map((line) => line[i].length)))
  const format = (line) =>
    `| ${line.map((cell, i) => cell[i < textColumns ? 'padEnd' : 'padStart'](widths[i])).join(' | ')} |`
  const rule = widths.map((width, i) =>
    i < textColumns ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`,
  )
  return [head, rule, ...lines].map(format).join('\n')
}
