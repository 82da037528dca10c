import { readdirSync, readFileSync } from 'node:fs'
import { join, sep } from 'node:path'

export const ROOT = join(import.meta.dirname, '../..')

export const read = (path) => readFileSync(join(ROOT, path), 'utf8')

export const PACKAGE = JSON.parse(read('package.json'))

const pages = readdirSync(join(ROOT, 'docs'), { recursive: true })
  .filter((path) => path.endsWith('.md'))
  .map((path) => `docs/${path.replaceAll(sep, '/')}`)

/** The text of the README and of each page under docs/, by path. */
export const PAGES = new Map(['README.md', ...pages].map((path) => [path, read(path)]))

const FENCED = /^( *)(```+|~~~+)(.*)\n([^]*?)^ *\2$/gm

/** Each fenced block, as `{ place, language, code }`. */
export function blocksIn(path, text = PAGES.get(path)) {
  return [...text.matchAll(FENCED)].map(({ index, 1: indent, 3: language, 4: code }) => ({
    place: `${path}:${text.slice(0, index).split('\n').length}`,
    language: language.trim(),
    code: code.replace(new RegExp(`^${indent}`, 'gm'), ''),
  }))
}

/** The text without its fenced blocks. */
export const proseOf = (text) => text.replace(FENCED, '')

/** Whether the text has the word between backticks, outside of any block. */
export function mentions(text, word) {
  const spans = proseOf(text).match(/`[^`]+`/g) ?? []
  return spans.some((span) => hasWord(span, word))
}

export function hasWord(text, word) {
  return new RegExp(`(?<![\\w-])${word}(?![\\w-])`).test(text)
}
