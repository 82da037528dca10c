// Options that are handed on to Node, or accepted only for the sake of other programs.
import { execFileSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { etcd } from 'pactdb/etcd'
import { tcp } from 'pactdb/federation'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { newAuthority } from '../federation/support/certificates.js'
import { startNode } from '../federation/support/nodes.js'
import { freeAddress, HOST } from '../support/addresses.js'
import { until } from '../support/async.js'
import { newDirectory } from '../support/stores.js'

const authority = newAuthority('authority')
const certificates = { x: authority.issue('x'), y: authority.issue('y') }

/** Has x write to y, each with these further options of `tls`. */
async function writeAcross(t, options) {
  const peers = { x: await freeAddress(), y: await freeAddress() }
  const start = (name) => {
    const tls = { ...certificates[name], ...options[name] }
    return startNode(t, {
      name,
      timeout: 1000,
      transport: tcp({ listen: peers[name], peers, tls }),
    })
  }
  const [x, y] = [await start('x'), await start('y')]
  const error = await x.transaction((tx) => tx.at('y').put('k', 1)).catch((error) => error)
  return { code: error?.code, y }
}

/** A self-signed certificate for x, and a list by x that revokes nothing or that certificate. */
function selfSigned() {
  const cwd = newDirectory()
  const openssl = (command) => execFileSync('openssl', command.split(' '), { cwd, stdio: 'pipe' })
  const settings = '[ca]\ndefault_ca=x\n[x]\ndatabase=index\n[req]\ndistinguished_name=x\n'
  writeFileSync(join(cwd, 'cnf'), settings)
  writeFileSync(join(cwd, 'index'), '')
  openssl('req -x509 -config cnf -newkey ed25519 -nodes -subj /CN=x -keyout key -out cert')
  const ca = 'ca -config cnf -keyfile key -cert cert -md default'
  const empty = openssl(`${ca} -gencrl -crldays 1`)
  openssl(`${ca} -revoke cert`)
  const [key, cert] = ['key', 'cert'].map((file) => readFileSync(join(cwd, file)))
  return { key, cert, empty, revoking: openssl(`${ca} -gencrl -crldays 1`) }
}

const { key, cert, empty, revoking } = selfSigned()
const OLD = { minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' }

/** Those of x, those of a y that agrees, and those of one that does not. */
const CASES = {
  maxVersion: [OLD, { minVersion: 'TLSv1.2' }, {}],
  ecdhCurve: [{ ecdhCurve: 'X25519' }, { ecdhCurve: 'X25519' }, { ecdhCurve: 'P-384' }],
  sigalgs: [{ sigalgs: 'ECDSA+SHA256' }, {}, { sigalgs: 'ECDSA+SHA384' }],
  crl: [
    { key, cert },
    { ca: cert, crl: empty },
    { ca: cert, crl: revoking },
  ],
}

t.jobs = 4

for (const [option, [x, agreeing, differing]] of Object.entries(CASES)) {
  t.test(`tls.${option} decides whether nodes connect`, async (t) => {
    const agreed = await writeAcross(t, { x, y: agreeing })
    t.strictSame([agreed.code, agreed.y.db.get('k'), agreed.y.warnings], [undefined, 1, []])
    const refused = await writeAcross(t, { x, y: differing })
    t.strictSame([refused.code, refused.y.db.get('k')], ['PACT_UNREACHABLE', undefined])
    await until(() => refused.y.warnings.length > 0)
    t.match(refused.y.warnings[0], { name: 'PactWarning', code: 'PACT_PEER_REFUSED' })
  })
}

t.test('etcd takes the same options, and refuses values that Node does', async (t) => {
  const good = { crl: empty, ecdhCurve: 'X25519', sigalgs: 'ECDSA+SHA256', maxVersion: 'TLSv1.3' }
  const withTls = (tls) => etcd({ endpoints: [`${HOST}:1`], tls })
  t.equal(withTls(good).kind, 'etcd')
  for (const option of Object.keys(good)) {
    t.throws(() => withTls({ [option]: 'nonsense' }), { name: 'TypeError', message: /unusable/ })
  }
})

t.test("PactLevel accepts LevelDB's tuning, and the browser's options", async (t) => {
  const db = new PactLevel(newDirectory(), {
    blockRestartInterval: 1,
    blockSize: 1,
    cacheSize: 1,
    compression: false,
    maxFileSize: 1,
    maxOpenFiles: 1,
    multithreading: true,
    prefix: 'level-js-',
    version: 2,
    writeBufferSize: 1,
  })
  t.teardown(() => db.close())
  await db.put('k', 'v')
  t.equal(await db.get('k', { fillCache: false }), 'v')
  t.strictSame(await db.iterator({ fillCache: true }).all(), [['k', 'v']])
})
