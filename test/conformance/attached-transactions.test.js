import './use-attached.js'
import './any-transaction.js'
import '../transaction/mistakes.test.js'
import '../transaction/observing.test.js'
