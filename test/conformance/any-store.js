// These tests say what any store does, whatever its method and its role.
import '../codec/keys.test.js'
import '../codec/values.test.js'
import '../objects/churn.test.js'
import '../store/backup.test.js'
import '../store/model.test.js'
import '../store/store.test.js'
import '../store/watch.test.js'
