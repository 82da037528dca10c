import { say } from '../report.js'

/**
 * Subjects take turns at each workload, so that a noisy minute falls on all of them. Returns the
 * rounds of each subject, for each workload.
 */
export async function interleave(rounds, workloads, subjects, measure) {
  const rows = {}
  // Round 0 does not count: it is for making connections, and for warming code and caches.
  for (let round = 0; round <= rounds; round++) {
    for (const [title, workload] of Object.entries(workloads)) {
      say(`${round === 0 ? 'warming up' : `round ${round}`}: ${title}`)
      for (const [name, subject] of Object.entries(subjects)) {
        const result = await measure(subject, workload)
        if (round > 0) ((rows[title] ??= {})[name] ??= []).push(result)
      }
    }
  }
  return rows
}
