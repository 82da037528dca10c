/** Like `Promise.all`, but nothing is still under way when it rejects. */
export async function allEnded<T>(promises: Promise<T>[]): Promise<T[]> {
  if (promises.length === 1) return [await promises[0]]
  await Promise.allSettled(promises)
  return Promise.all(promises)
}
