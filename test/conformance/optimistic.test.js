process.env.SCHEME = 'optimistic'
await import('./any-scheme.js')
