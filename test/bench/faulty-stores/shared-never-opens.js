/** Its `open` waits for ever. */
export function openStore() {
  return new Promise(() => undefined)
}
