import js from '@eslint/js'
import { defineConfig, globalIgnores } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'
import { layers } from './test/lint/layers.js'

export default defineConfig(
  globalIgnores(['dist', 'examples/shop/dist', '.tap']),
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['**/*.js', 'examples/**/*.ts'], extends: [typescript.configs.strict] },
  {
    files: ['lib/**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
    },
  },
  layers,
)
