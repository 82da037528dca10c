import { createHash } from 'node:crypto'

const LONGEST_LOAD_MS = 100
const MOST_COMMITS_BEFORE_CHECKPOINT = 200
/** A phase may run longer than it last did, and its end must be in reach. */
const OVERSHOOT = 1.2
const TRIES = 3

/** Kills aimed at recovery follow one under load, and also come three in a row. */
const SALVOS = [
  ['load'],
  ['load', 'recovery'],
  ['after a checkpoint'],
  ['checkpoint'],
  ['checkpoint'],
  ['checkpoint', 'recovery', 'recovery', 'recovery'],
]

/** History's work is too brief to hit by time, so these kills wait for its temporary file. */
const HISTORY_TARGETS = {
  turnover: { ending: '.commits.tmp', longestMs: 1.5 },
  retention: { ending: '.base.tmp', longestMs: 20 },
}
const HISTORY_SALVOS = [
  ['turnover'],
  ['turnover', 'recovery'],
  ['retention'],
  ['retention', 'recovery'],
]

/** Yields when to kill each victim. An aim that misses its phase is tried again, sooner. */
export function* aims(seed, phases, hasCheckpoints, historyDirectory) {
  const all = historyDirectory ? [...SALVOS, ...HISTORY_SALVOS] : SALVOS
  const random = randomSource(seed)
  for (;;) {
    const salvos = all.map((salvo) => [random(), salvo]).sort(([a], [b]) => a - b)
    for (const wanted of salvos.flatMap(([, salvo]) => salvo)) {
      const target = hasCheckpoints || wanted === 'recovery' ? wanted : 'load'
      const checkpointAfter = 1 + Math.floor(random() * MOST_COMMITS_BEFORE_CHECKPOINT)
      const share = random()
      if (target === 'load') {
        yield { cue: 'committed', delayMs: share * LONGEST_LOAD_MS }
      } else if (target in HISTORY_TARGETS) {
        const { ending, longestMs } = HISTORY_TARGETS[target]
        const file = { directory: historyDirectory, ending }
        // A flush starts a round of the archiver, which would otherwise wait for its timer.
        yield {
          cue: 'committed',
          file,
          delayMs: share ** 2 * longestMs,
          flushEvery: checkpointAfter,
        }
      } else if (target === 'after a checkpoint') {
        yield { cue: 'checkpointed', delayMs: share ** 2 * LONGEST_LOAD_MS, checkpointAfter }
      } else {
        const cue = target === 'recovery' ? 'opening' : 'checkpointing'
        for (let misses = 0; misses < TRIES; misses++) {
          const delayMs = (share * OVERSHOOT * phases.lastMs[target]) / 2 ** misses
          yield { cue, delayMs, ...(target === 'checkpoint' && { checkpointAfter }) }
          if (phases.current === target) break
        }
      }
    }
  }
}

/** Numbers from 0 up to 1, the same for the same seed. */
export function randomSource(seed) {
  let drawn = 0
  return () => createHash('sha256').update(`${seed}/${drawn++}`).digest().readUInt32LE() / 2 ** 32
}
