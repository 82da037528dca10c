// These tests say how any store meets a failing disk. Here they run on 'shadow'.
import './use-shadow.js'
import '../disk/real-faults.test.js'
import '../recovery/disk-faults.test.js'
import '../recovery/mirror.test.js'
import '../recovery/preallocation.test.js'
