// Real mounts, in a mount namespace that only the test's children enter.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { newDirectory } from './stores.js'

/** As NFS caches by default. */
export const LONG_CACHE = ['-o', 'attr_timeout=30,entry_timeout=30']

/** Why bindfs cannot be used here, or `false`. It suits a test's `skip` option. */
export function bindfsSkipReason() {
  const script = 'bindfs "$0" "$1" && umount "$1"'
  const { status } = spawnSync('unshare', [
    '-m',
    'sh',
    '-c',
    script,
    newDirectory(),
    newDirectory(),
  ])
  return status !== 0 && 'needs bindfs, FUSE, and root to make a mount namespace'
}

/**
 * Runs each command with a new mount point as its last argument. Resolves with those `paths`, and
 * with the `through` that lets a child see them. They are unmounted when the test ends.
 */
export async function mount(t, ...commands) {
  const paths = commands.map(() => newDirectory())
  const quoted = (words) => words.map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(' ')
  const mounts = commands.map((words, i) => quoted([...words, paths[i]])).join(' && ')
  // The shell also unmounts if this process dies, since its input then ends.
  const script = `${mounts} && echo && read -r _; umount -l ${quoted(paths)}`
  const keeper = spawn('unshare', ['-m', 'sh', '-c', script], {
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const exited = once(keeper, 'exit')
  t.teardown(async () => {
    keeper.stdin.end()
    await exited
  })
  const isMounted = await Promise.race([once(keeper.stdout, 'data'), exited.then(() => false)])
  if (!isMounted) throw new Error(`This failed: ${mounts}`)
  return { paths, through: ['nsenter', '-m', '-t', String(keeper.pid)] }
}

/** A `through` under which the kernel seems to be another host's. */
export function withBootId(id) {
  const file = join(newDirectory(), 'boot_id')
  writeFileSync(file, `${id}\n`)
  const script = 'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"'
  return ['unshare', '-m', 'sh', '-c', script, file]
}
