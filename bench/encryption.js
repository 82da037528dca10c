// @ts-check

/** The `encryption` option of every encrypted store here. The key guards nothing but test data. */
export const ENCRYPTION = { key: Buffer.alloc(32, 'benchmark') }
