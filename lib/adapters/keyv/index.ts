export { KeyvPact, type KeyvPactOptions } from './keyv-pact.js'
