// What the helpers that start servers have in common.
import { accessSync, constants } from 'node:fs'
import { delimiter, join } from 'node:path'

/** Debian puts some servers in `sbin`, which is not on an ordinary user's path. */
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/local/sbin']
  return folders
    .filter((folder) => folder !== '')
    .map((folder) => join(folder, name))
    .find(isExecutable)
}

/**
 * A script for `sh -c` that runs its arguments as a server, and prints the server's process id. The
 * server lives for as long as a pipe from this process is open, so it ends with the process even if
 * that is killed. The shell outlasts the signals that a terminal sends to all of them.
 */
export const KEEPER = `
  exec 3<&0
  "$0" "$@" & server=$!
  trap '' INT TERM HUP PIPE
  { read -r _ <&3; kill -KILL $server; } >/dev/null 2>&1 & watcher=$!
  echo $server
  wait $server 2>/dev/null
  kill -KILL $watcher 2>/dev/null`

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  }
}
