import './use-shadow.js'
import './use-attached.js'
import './any-transaction.js'
