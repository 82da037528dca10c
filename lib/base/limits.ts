// Units, and the limits that the API's reference states. Input past a limit gets `PACT_LIMIT`.

export const KiB = 1024
export const MiB = 1024 * KiB
export const GiB = 1024 * MiB

export const MAX_KEY_BYTES = 16 * KiB
export const MAX_VALUE_BYTES = 256 * MiB
export const MAX_VALUE_DEPTH = 256
export const MAX_TYPE_NAME_LENGTH = 100
/** V8 ends the process if an array that is not much longer has to grow. */
export const MAX_ARRAY_LENGTH = 100_000_000
export const MAX_TRANSACTION_BYTES = GiB
export const MAX_SUBTRANSACTION_DEPTH = 256
export const MAX_WATCH_BACKLOG = 64 * MiB
/** Past this, `changes` on a store with history stops buffering, and later reads from there. */
export const MAX_CHANGES_BACKLOG = MiB
export const MAX_PREVIOUS_KEYS = 16
/** A smaller page cache would have slabs too small for a page. */
export const MIN_CACHE_SIZE = MiB
/** The page cache allocates its index, a twentieth of its size, all at once. */
export const MAX_CACHE_SIZE = 16 * GiB

/** Locks and tentative versions live on the V8 heap, in `Map`s, which end at 2^24 entries. */
export const MAX_LOCKED_KEYS = 2 ** 23

/** The name of a collection, an index or a migration, or the path of a field, as UTF-8. */
export const MAX_NAME_BYTES = 255
/** The fields of a collection's key, or of one index. */
export const MAX_KEY_FIELDS = 16
/** The indexes that users give one collection. */
export const MAX_INDEXES = 64
/** The entries that one record has in one index. */
export const MAX_ENTRIES = 10_000
/** The id of a job, as UTF-8. */
export const MAX_JOB_ID_BYTES = KiB
/** The jobs that one worker runs at once. */
export const MAX_CONCURRENCY = 100_000
