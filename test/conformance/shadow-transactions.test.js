// These tests say what any transaction does. By themselves they run on 'log', and here on 'shadow'.
import './use-shadow.js'
import '../concurrency/anomalies.test.js'
import '../concurrency/histories.test.js'
import '../concurrency/locking.test.js'
import '../concurrency/scenarios.test.js'
import '../transaction/nesting.test.js'
import '../transaction/prepared.test.js'
import '../transaction/transaction.test.js'
