import type { Rule } from '../../api/check-options.js'

/** For an option that is checked apart. A rule that fails shows the value, which may be a secret. */
export const UNSHOWN: Rule = { expected: 'anything', accepts: () => true }
