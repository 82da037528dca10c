// tap follows every promise with an async hook, only to tell which test threw an uncaught error.
// That takes up to a quarter of a file's time. Without the hook such an error ends the process,
// which fails the file all the same. tap makes its hook as it loads, so only the first is left out.
import hooks from 'node:async_hooks'
import { syncBuiltinESMExports } from 'node:module'
import { isMainThread } from 'node:worker_threads'

function useCreateHook(createHook) {
  hooks.createHook = createHook
  syncBuiltinESMExports()
}

if (isMainThread) {
  const { createHook } = hooks
  useCreateHook(() => {
    useCreateHook(createHook)
    return { enable() {}, disable() {} }
  })
  // A process that a test forks would inherit the flag that loads this module.
  process.execArgv = []
}
