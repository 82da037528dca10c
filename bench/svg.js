export const INK = '#1f2328'
export const FAINT = '#d8dee4'

export function element(name, attributes, content) {
  const written = Object.entries(attributes).map(
    ([key, value]) => ` ${key}="${typeof value === 'number' ? +value.toFixed(1) : escape(value)}"`,
  )
  const start = `<${name}${written.join('')}`
  return content === undefined ? `${start}/>` : `${start}>${content}</${name}>`
}

export function text(x, y, words, attributes) {
  return element('text', { x, y, ...attributes }, escape(words))
}

export function group(x, y, parts) {
  return element('g', { transform: `translate(${x} ${y})` }, `\n${parts.join('\n')}\n`)
}

function escape(words) {
  return words.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`)
}
