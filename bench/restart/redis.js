import { spawn } from 'node:child_process'
import { on, once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { batches, keyOf } from '../accounts.js'
import { adopt } from '../processes.js'
import { packr } from '../stores/packing.js'

/**
 * Starts a server that listens on a socket in `directory`, and on `address` if there is one.
 * @param {{ command: string, env: NodeJS.ProcessEnv }} program
 * @param {string} directory
 * @param {{ host: string, port: number }} [address]
 */
export async function startRedis({ command, env }, directory, address) {
  const path = join(directory, 'redis.sock')
  const settings = {
    ...(address ? { bind: address.host, port: address.port } : { port: 0 }),
    unixsocket: path,
    dir: directory,
    save: '',
    appendonly: 'yes',
    appendfsync: 'always',
    'auto-aof-rewrite-percentage': 0,
  }
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)])
  const server = adopt(spawn(command, flags, { env, stdio: 'ignore' }))
  const call = await connectTo(path)
  const write = (entries) =>
    call('MSET', ...entries.flatMap(([key, value]) => [key, packr.pack(value)]))

  return {
    ...server,
    async load(objects) {
      for (const entries of batches(objects)) await write(entries)
    },
    write,
    async rewrite() {
      await call('BGREWRITEAOF')
      const isRewriting = /aof_rewrite_(in_progress|scheduled):1/
      while (isRewriting.test(await call('INFO', 'persistence'))) await sleep(50)
    },
    async read(number) {
      for (;;) {
        const reply = await call('GET', keyOf(number))
        if (reply.toString('latin1', 0, 8) !== '-LOADING') {
          return packr.unpack(reply.subarray(reply.indexOf('\n') + 1, -2))
        }
        await sleep(2)
      }
    },
  }
}

/** Enough of the protocol for one command at a time, whose reply is short. */
async function connectTo(path) {
  for (let tries = 0; ; tries++) {
    const socket = connect(path)
    try {
      await once(socket, 'connect')
    } catch (error) {
      if (tries === 5000) throw error
      await sleep(2)
      continue
    }
    const replies = on(socket, 'data')
    return async (...words) => {
      const parts = words.flatMap((word) => [`$${Buffer.byteLength(word)}\r\n`, word, '\r\n'])
      socket.write(
        Buffer.concat([`*${words.length}\r\n`, ...parts].map((part) => Buffer.from(part))),
      )
      return (await replies.next()).value[0]
    }
  }
}
