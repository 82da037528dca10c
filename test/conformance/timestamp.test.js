process.env.SCHEME = 'timestamp'
await import('./any-scheme.js')
