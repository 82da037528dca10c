// `npm run lint` holds the source to its layers. This shows that it would notice a breach.
import { join } from 'node:path'
import { ESLint } from 'eslint'
import t from 'tap'
import typescript from 'typescript-eslint'

const [STATIC, DYNAMIC, CYCLE] = [
  'no-restricted-imports',
  'no-restricted-syntax',
  'pactdb/no-import-cycle',
]

const eslint = new ESLint({
  cwd: join(import.meta.dirname, '../..'),
  overrideConfig: typescript.configs.disableTypeChecked,
  ruleFilter: ({ ruleId }) => [STATIC, DYNAMIC, CYCLE].includes(ruleId),
})

/** The rules that object, if `file` in lib/ had this text. */
async function objections(file, text) {
  const [{ messages }] = await eslint.lintText(text, { filePath: `lib/${file}` })
  return messages.map(({ ruleId, message }) => ruleId ?? message)
}

function check(name, cases) {
  t.test(name, async (t) => {
    for (const [file, text, ...rules] of cases) {
      t.strictSame(await objections(file, text), rules, `${file}: ${text}`)
    }
  })
}

check('a layer imports only from those below it', [
  ['engine/new.ts', "import { a } from '../codec/keys.js'"],
  ['codec/new.ts', "import { a } from '../store/store.js'", STATIC],
  ['recovery/log/new.ts', "import type { A } from '../../transaction/run.js'", STATIC],
  ['federation/new.ts', "export * from '../adapters/nats/index.js'", STATIC],
  ['store/new.ts', "import { open } from '../index.js'", STATIC],
  ['errors.ts', "import { KiB } from './base/limits.js'", STATIC],
  ['store/new.ts', "await import('../federation/index.js')", DYNAMIC],
  ['store/new.ts', "type A = import('../cli/failure.js').Failure", DYNAMIC],
  ['elsewhere/new.ts', 'export {}', DYNAMIC],
])

check('code above the engine reaches it only through its index', [
  ['store/new.ts', "import { a } from '../engine/index.js'"],
  ['federation/new.ts', "import { a } from '../base/clock.js'"],
  ['store/new.ts', "import { a } from '../codec/keys.js'", STATIC],
  ['cli/new.ts', "import type { A } from '../engine/engine.js'", STATIC],
  ['adapters/level/new.ts', "import { a } from '../../recovery/entry.js'", STATIC],
  ['federation/new.ts', "await import('../transaction/transaction.js')", DYNAMIC],
  ['network/new.ts', "import { a } from '../federation/index.js'", STATIC],
])

check('nothing imports in a circle, not even types', [
  ['base/new.ts', "import { a } from './timed-wait.js'"],
  ['base/clock.ts', "import { a } from './timed-wait.js'", CYCLE],
  ['base/clock.ts', "import type { A } from './timed-wait.js'", CYCLE],
  ['base/clock.ts', "export * from './timed-wait.js'", CYCLE],
  ['base/clock.ts', "await import('./timed-wait.js')", CYCLE],
  ['disk/lock/lock-names.ts', "import type { A } from '../node-disk.js'", CYCLE],
])

check("only lib/disk touches the file system, and the command for its users' files", [
  ['disk/new.ts', "import fs from 'node:fs'"],
  ['cli/new.ts', "import fs from 'node:fs/promises'"],
  ['recovery/new.ts', "import fs from 'node:fs'", STATIC],
  ['adapters/level/new.ts', "import { open } from 'fs/promises'", STATIC],
  ['index.ts', "await import('node:fs')", DYNAMIC],
])
