// Checks for what arrives from other nodes. Each also gives the type of what it accepts.

export type Shape<T> = (value: unknown) => value is T
export type Of<S> = S extends Shape<infer T> ? T : never

export const anything = (() => true) as unknown as Shape<unknown>
export const text: Shape<string> = (value) => typeof value === 'string'
export const flag: Shape<boolean> = (value) => typeof value === 'boolean'
export const bytes: Shape<Buffer> = (value) => Buffer.isBuffer(value)
export const number: Shape<number> = (value) => typeof value === 'number'
export const count = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0

export function literal<const T extends string[]>(...allowed: T): Shape<T[number]> {
  return (value): value is T[number] => allowed.includes(value as string)
}

export function optional<T>(shape: Shape<T>): Shape<T | undefined> {
  return (value) => value === undefined || shape(value)
}

export function either<S extends Shape<unknown>[]>(...shapes: S): Shape<Of<S[number]>> {
  return (value): value is Of<S[number]> => shapes.some((shape) => shape(value))
}

export function list<T>(shape: Shape<T>, least = 0, most = Infinity): Shape<readonly T[]> {
  return (value): value is T[] =>
    Array.isArray(value) && value.length >= least && value.length <= most && value.every(shape)
}

export function tuple<S extends Shape<unknown>[]>(...shapes: S) {
  return (value: unknown): value is Readonly<{ [I in keyof S]: Of<S[I]> }> =>
    Array.isArray(value) &&
    value.length === shapes.length &&
    shapes.every((shape, i) => shape(value[i]))
}

/** Further fields are let through, so that a later version can add some. */
export function record<S extends Record<string, Shape<unknown>>>(shapes: S) {
  const fields = Object.entries(shapes)
  return (value: unknown): value is { readonly [K in keyof S]: Of<S[K]> } =>
    typeof value === 'object' &&
    value !== null &&
    fields.every(([name, shape]) => shape((value as Record<string, unknown>)[name]))
}
