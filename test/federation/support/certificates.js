import { execFileSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { newDirectory } from '../../support/stores.js'

const NEW_CERTIFICATE =
  'req -x509 -config empty.cnf -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'

/** A certificate authority. What it issues can be given to `tcp` as `tls`. */
export function newAuthority(name) {
  const cwd = newDirectory()
  const openssl = (command) => execFileSync('openssl', command.split(' '), { cwd, stdio: 'pipe' })
  const read = (file) => readFileSync(join(cwd, file))
  writeFileSync(join(cwd, 'empty.cnf'), '[req]\ndistinguished_name = names\n[names]\n')
  openssl(
    `${NEW_CERTIFICATE} -subj /CN=${name} -addext basicConstraints=critical,CA:TRUE ` +
      '-keyout ca.key -out ca.pem',
  )
  const ca = read('ca.pem')

  function issue(commonName, altNames) {
    const extension = altNames === undefined ? '' : ` -addext subjectAltName=${altNames}`
    openssl(
      `${NEW_CERTIFICATE} -subj /CN=${commonName}${extension} -CA ca.pem -CAkey ca.key ` +
        '-keyout node.key -out node.pem',
    )
    return { key: read('node.key'), cert: read('node.pem'), ca }
  }

  function issuePfx(commonName, passphrase) {
    issue(commonName)
    openssl(`pkcs12 -export -inkey node.key -in node.pem -passout pass:${passphrase} -out node.pfx`)
    return { pfx: read('node.pfx'), passphrase, ca }
  }

  return { ca, issue, issuePfx }
}
