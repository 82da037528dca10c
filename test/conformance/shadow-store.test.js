import './use-shadow.js'
import './any-store.js'
