/** This key protects nothing: the encrypted fixtures are public. */
const encryption = { key: Buffer.from('the key of the pactdb fixtures..') }

/** The stores of format 2 in fixtures/, and the options that each is opened with. */
export const FIXTURES = {
  'log-v2': { recovery: 'log' },
  'log-v2-encrypted': { recovery: 'log', encryption },
  'shadow-v2': { recovery: 'shadow' },
  'shadow-v2-encrypted': { recovery: 'shadow', encryption },
}
