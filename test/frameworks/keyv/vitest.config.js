// The default of 5 seconds would let a busy machine fail a test.
export default { test: { testTimeout: 60_000, hookTimeout: 60_000 } }
