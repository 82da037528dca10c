/**
 * The engine's advice is for programmers. These are the same steps at a shell.
 * test/cli/advice.test.js fails if the engine words one of them anew.
 */
const ADVICE: readonly (readonly [string | RegExp, string])[] = [
  [
    'Close it there first, or use readOnly: true for a view of it as it is now.',
    'Stop that program, or make the change through it. Commands that only read work beside it.',
  ],
  [', or open it for writing with create: true.', '. Only put and import make a store.'],
  [/Gave up, without committing, after waiting \d+ ms \(lockTimeout\) for/, 'Cannot change'],
  ['End that with commitPrepared or abortPrepared.', 'See pactdb in-doubt and pactdb resolve.'],
  [' To only read, use readOnly: true.', ''],
  ['or use salvage().', 'or run pactdb salvage.'],
  ['store with recovery: ', 'store with the recovery method '],
  [
    'Set memoryLimit to have commits refused first, or move to recovery: ',
    'Move to the recovery method ',
  ],
  [', which backup() can still try to save.', '.'],
  ['close the store and open it again.', 'run the command again.'],
  ['Leave the option out', 'Leave --recovery out'],
]

/** The user's own text: as `quote` gives it, or a path in one of Node's messages. */
const QUOTED = /("(?:[^"\\]|\\.)*"|(?<= )'[^']*')/

export function forShell(message: string): string {
  const reword = (part: string): string =>
    ADVICE.reduce((text, [api, shell]) => text.replace(api, shell), part)
  return message
    .split(QUOTED)
    .map((part, index) => (index % 2 === 0 ? reword(part) : part))
    .join('')
}
