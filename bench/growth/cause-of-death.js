// @ts-check

/**
 * Describes in one line a Node process that ended with no result.
 * @param {string | number | null} ending Its signal or exit code.
 * @param {string} stderr
 */
export function causeOfDeath(ending, stderr) {
  const reason = /^.*(?:fatal.*error|bad_alloc|Error: ).*$/im.exec(stderr)?.[0].trim()
  return reason === undefined ? String(ending) : `${ending}, ${reason}`
}
