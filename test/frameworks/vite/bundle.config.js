export default { build: { ssr: 'visit.js' }, ssr: { noExternal: true } }
