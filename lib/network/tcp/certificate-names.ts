import { X509Certificate } from 'node:crypto'
import { isIP } from 'node:net'
import type { PeerCertificate } from 'node:tls'

/** Whether a certificate that is trusted entitles its holder to act as `node`. */
export function speaksFor(certificate: PeerCertificate, node: string, host: string): boolean {
  const names = namesIn(certificate)
  if (names.includes(node)) return true
  // Nodes may share a host, and one's certificate must not do for another, listed or not.
  if (names.some((name) => name !== host && name !== 'localhost')) return false
  const x509 = new X509Certificate(certificate.raw)
  return (isIP(host) === 0 ? x509.checkHost(host) : x509.checkIP(host)) !== undefined
}

/** Not by `checkHost`, which ignores case, as the names of nodes do not. */
function namesIn({ subject, subjectaltname }: Partial<PeerCertificate>): string[] {
  // Node writes a name with a comma or a quote as JSON, with the comma escaped.
  const dnsNames = (subjectaltname?.split(', ') ?? [])
    .filter((entry) => entry.startsWith('DNS:'))
    .map((entry) => entry.slice('DNS:'.length))
    .map((name) => (name.startsWith('"') ? String(JSON.parse(name)) : name))
  return dnsNames.concat(subject?.CN ?? [])
}
