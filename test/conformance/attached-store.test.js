import './use-attached.js'
import './any-store.js'
