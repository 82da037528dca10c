// These tests say what any transaction does, whatever the store's method and its role.
import '../concurrency/anomalies.test.js'
import '../concurrency/histories.test.js'
import '../concurrency/locking.test.js'
import '../concurrency/scenarios.test.js'
import '../transaction/many-keys.test.js'
import '../transaction/nesting.test.js'
import '../transaction/prepared.test.js'
import '../transaction/transaction.test.js'
