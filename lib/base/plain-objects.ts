/** True for any object but an array. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** The first of these methods that the value lacks, if any. */
export function missingMethod(value: unknown, names: readonly string[]): string | undefined {
  return names.find((name) => typeof Reflect.get(Object(value), name) !== 'function')
}

/** Sets an own field. A plain assignment could hit `__proto__`, another setter, or a frozen prototype. */
export function setField(object: Record<string, unknown>, name: string, value: unknown): void {
  if (name in Object.prototype) {
    const field = { value, enumerable: true, writable: true, configurable: true }
    Object.defineProperty(object, name, field)
  } else object[name] = value
}
