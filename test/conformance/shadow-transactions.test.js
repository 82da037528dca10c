import './use-shadow.js'
import './any-transaction.js'
