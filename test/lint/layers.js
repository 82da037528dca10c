import { noImportCycle } from './no-import-cycle.js'

/** The parts of lib/. Each may import only from itself and from those after it. */
const LAYERS = [
  'cli/',
  'adapters/',
  'collections/',
  'federation/',
  'index.ts',
  'store/',
  'indexing/',
  'sharing/',
  'remote/',
  'network/',
  'engine/',
  'transaction/',
  'concurrency/',
  'history/',
  'recovery/',
  'objects/',
  'codec/',
  'disk/',
  'api/',
  'base/',
  'errors.ts',
]

/** What the layers above `engine/` may not import, because they must go through its index. */
const BEHIND_THE_ENGINE = [
  'engine/(?!index[.]js$)',
  ...LAYERS.slice(LAYERS.indexOf('engine/') + 1, LAYERS.indexOf('api/')),
].map((path) => ({
  regex: `^[./]+/${path}`,
  message: 'Code above the engine reaches it only through lib/engine/index.ts.',
}))

/** The engine reaches the file system only through disk/. The command also reads users' files. */
const MAY_USE_FS = ['disk/', 'cli/']

const FS = {
  regex: '^(node:)?fs($|/)',
  message: 'Go through a Disk, so that the simulation sees the call.',
}

/** ESLint's configuration for the rules of docs/internals/architecture.md. */
export const layers = [
  {
    files: ['lib/**/*.ts'],
    plugins: { pactdb: { rules: { 'no-import-cycle': noImportCycle } } },
    rules: { 'pactdb/no-import-cycle': 'error' },
  },
  {
    files: ['lib/**/*.ts'],
    ignores: LAYERS.map(filesOf),
    rules: {
      'no-restricted-syntax': [
        'error',
        { selector: 'Program', message: 'This file is in no layer. See test/lint/layers.js.' },
      ],
    },
  },
  ...LAYERS.map((layer, place) => ({
    files: [filesOf(layer)],
    rules: forbid([
      ...LAYERS.slice(0, place).map((higher) => ({
        regex: `^[./]+/${higher.replace(/\.ts$/, '[.]js$')}`,
        message: `lib/${layer} is below lib/${higher}, and may not import from it.`,
      })),
      ...(place < LAYERS.indexOf('engine/') ? BEHIND_THE_ENGINE : []),
      ...(MAY_USE_FS.includes(layer) ? [] : [FS]),
    ]),
  })),
]

function filesOf(layer) {
  return `lib/${layer.replace(/\/$/, '/**/*.ts')}`
}

/** `no-restricted-imports` does not see `import()`, as a call or as a type. */
function forbid(patterns) {
  const calls = patterns.map(({ regex, message }) => {
    const source = `[source.value=/${regex.replaceAll('/', '\\x2f')}/]`
    return { selector: `:matches(ImportExpression, TSImportType)${source}`, message }
  })
  return {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-syntax': ['error', ...calls],
  }
}
