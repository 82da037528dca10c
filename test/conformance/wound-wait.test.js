process.env.SCHEME = 'wound-wait'
await import('./any-scheme.js')
