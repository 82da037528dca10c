import './use-shadow.js'
import './use-attached.js'
import './any-store.js'
