/** Reads the summary that ends a report of tap's, such as `# { total: 9, pass: 8, fail: 1 }`. */
export function totalsIn(report) {
  const summary = report.match(/^# \{ total: .*$/gm)?.at(-1)
  if (summary === undefined) return undefined
  const count = (name) => Number(new RegExp(`${name}: (\\d+)`).exec(summary)?.[1] ?? 0)
  return { total: count('total'), pass: count('pass') }
}
