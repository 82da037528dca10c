import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { freeAddress } from '../addresses.js'
import { findProgram } from './programs.js'

const LONGEST_START = 120_000

export function findEtcd() {
  return findProgram('etcd')
}

/** Why tests that need a server are skipped, or false. */
export const ETCD_MISSING =
  findEtcd() === undefined && 'there is no etcd on the PATH: install the package etcd-server'

export const base64 = (value) => Buffer.from(value).toString('base64')

/**
 * Starts a cluster on loopback, and resolves once every member serves. With `tls`, a `{ key, cert,
 * ca }` for 127.0.0.1, clients need certificates of that authority. `flags` go to each member.
 * With `config`, lines of YAML, each member reads those and its flags from a `--config-file`.
 */
export async function startEtcd(size = 3, { tls, flags = [], config, electionTimeout = 500 } = {}) {
  if (ETCD_MISSING) throw new Error(ETCD_MISSING)
  const members = []
  for (let i = 0; i < size; i++) {
    const endpoint = `${tls ? 'https' : 'http'}://${await freeAddress()}`
    members.push({ name: `m${i}`, endpoint, peer: `http://${await freeAddress()}`, log: '' })
  }
  const timing = [
    `--election-timeout=${electionTimeout}`,
    `--heartbeat-interval=${Math.ceil(electionTimeout / 10)}`,
  ]
  const cluster = new EtcdCluster(members, tls, [...timing, ...flags], config)
  try {
    await Promise.all(members.map((member) => cluster.restart(member)))
    return cluster
  } catch (error) {
    await cluster.stop()
    throw error
  }
}

class EtcdCluster {
  /** Sent with the helper's own requests, for a cluster that has authentication on. */
  token
  #directory = mkdtempSync(join(tmpdir(), 'pactdb-etcd-'))
  #tls
  #flags
  #config

  constructor(members, tls, flags, config) {
    this.members = members
    this.endpoints = members.map(({ endpoint }) => endpoint)
    this.#tls = tls
    this.#config = config
    this.#flags = [...flags, ...(tls ? this.#saveCertificates(tls) : [])]
    process.on('exit', this.#discard)
  }

  /** Waits until a member that is running and not paused says that it leads. */
  leader() {
    return retry(async () => {
      for (const member of this.#awake()) {
        const { header, leader } = await this.call('maintenance/status', {}, member)
        if (header.member_id === leader) return member
      }
      throw new Error('etcd has no leader')
    })
  }

  async kill(member) {
    member.child?.kill('SIGKILL')
    await member.exited
  }

  pause(member) {
    member.isPaused = true
    member.child?.kill('SIGSTOP')
  }

  resume(member) {
    member.isPaused = false
    member.child?.kill('SIGCONT')
  }

  /** Keeps its data. Resolves once it serves, which takes a majority: restart several at once. */
  async restart(member) {
    await this.kill(member)
    this.#spawn(member)
    const { child } = member
    // A configuration file may leave the gateway off, and a 404 then shows that the member serves.
    const isOff = (error) => (this.#config && error.status === 404) || Promise.reject(error)
    const ask = async () =>
      member.child === child && this.call('maintenance/status', {}, member).catch(isOff)
    if (!(await retry(ask))) throw new Error(`etcd ended as it started:\n${member.log}`)
  }

  async stop() {
    await Promise.all(this.members.map((member) => this.kill(member)))
    process.off('exit', this.#discard)
    this.#discard()
  }

  /** The `[key, value]` pairs under an ASCII prefix, in order. */
  async entries(prefix = '') {
    const last = prefix.charCodeAt(prefix.length - 1)
    const end = prefix ? prefix.slice(0, -1) + String.fromCharCode(last + 1) : '\0'
    const range = { key: base64(prefix || '\0'), range_end: base64(end) }
    const { kvs = [] } = await retry(() => this.call('kv/range', range))
    const decode = (field = '') => Buffer.from(field, 'base64').toString()
    return kvs.map(({ key, value }) => [decode(key), decode(value)])
  }

  async keys(prefix) {
    return (await this.entries(prefix)).map(([key]) => key)
  }

  /** One request to the JSON gateway, such as `call('kv/put', { key, value })`. */
  async call(path, body, member = this.#awake()[0]) {
    const request = (this.#tls ? https : http).request(`${member.endpoint}/v3/${path}`, {
      ...this.#tls,
      method: 'POST',
      agent: false,
      headers: this.token ? { authorization: this.token } : {},
      signal: AbortSignal.timeout(10_000),
    })
    const [response] = await once(request.end(JSON.stringify(body)), 'response')
    const answer = await text(response)
    if (response.statusCode === 200) return JSON.parse(answer)
    throw Object.assign(new Error(`etcd refused ${path}: ${answer}`), {
      status: response.statusCode,
    })
  }

  #awake() {
    return this.members.filter(({ child, isPaused }) => child && !isPaused)
  }

  #spawn(member) {
    const { name, endpoint, peer } = member
    const everyPeer = this.members.map((other) => `${other.name}=${other.peer}`)
    const flags = [
      `--name=${name}`,
      `--data-dir=${join(this.#directory, name)}`,
      `--listen-client-urls=${endpoint}`,
      `--advertise-client-urls=${endpoint}`,
      `--listen-peer-urls=${peer}`,
      `--initial-advertise-peer-urls=${peer}`,
      `--initial-cluster=${everyPeer.join(',')}`,
      ...this.#flags,
    ]
    // Settings and proxies in the caller's environment must not reach it.
    const env = process.arch === 'x64' ? {} : { ETCD_UNSUPPORTED_ARCH: process.arch }
    const words = this.#config ? [this.#saveConfig(name, flags)] : flags
    const child = spawn(findEtcd(), words, { env, stdio: ['ignore', 'ignore', 'pipe'] })
    child.stderr.on('data', (chunk) => (member.log = (member.log + chunk).slice(-4000)))
    // Its input ends when this process does, even by a signal that runs no handler.
    const guard = spawn('sh', ['-c', `read line; kill -9 ${child.pid}`], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    })
    const exited = once(child, 'exit').then(() => {
      guard.kill('SIGKILL')
      member.child = undefined
    })
    Object.assign(member, { child, guard, exited, isPaused: false })
  }

  #saveConfig(name, flags) {
    const path = join(this.#directory, `${name}.yaml`)
    const lines = flags.map((flag) => flag.slice('--'.length).replace('=', ': '))
    writeFileSync(path, [...lines, ...this.#config, ''].join('\n'))
    return `--config-file=${path}`
  }

  #saveCertificates({ key, cert, ca }) {
    const files = Object.entries({ key, cert, 'trusted-ca': ca }).map(([name, pem]) => {
      const path = join(this.#directory, `${name}.pem`)
      writeFileSync(path, pem)
      return `--${name}-file=${path}`
    })
    return [...files, '--client-cert-auth']
  }

  #discard = () => {
    for (const { child, guard } of this.members) {
      child?.kill('SIGKILL')
      guard?.kill('SIGKILL')
    }
    rmSync(this.#directory, { recursive: true, force: true, maxRetries: 5 })
  }
}

async function retry(attempt) {
  const deadline = performance.now() + LONGEST_START
  for (;;) {
    try {
      return await attempt()
    } catch (error) {
      if (performance.now() > deadline) throw error
      await sleep(25)
    }
  }
}
