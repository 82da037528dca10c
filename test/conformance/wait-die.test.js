process.env.SCHEME = 'wait-die'
await import('./any-scheme.js')
