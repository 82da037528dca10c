process.env.SCHEME = 'timeout'
await import('./any-scheme.js')
