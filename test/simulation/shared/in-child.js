import { startChild } from '../../support/children.js'

/** Stories run in processes of their own, since tap's hooks slow every promise several times. */
export function play(t, name, args, weaken = 'nothing') {
  const main = async ({ say }, base, name, args, weaken) => {
    ;(await import(new URL('weaken.js', base)))[weaken]()
    const run = (await import(new URL('story.js', base)))[name]
    say(await run(...args).catch((error) => ({ fault: error.message })))
  }
  return startChild(t, main, [import.meta.url, name, args, weaken]).next()
}
