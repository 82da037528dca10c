/** One of every kind of value that the contract keeps, and each that encoders are known to harm. */
export function everyKindOfValue() {
  const long = 'x'.repeat(100)
  const typed = [
    Int8Array,
    Uint8Array,
    Uint8ClampedArray,
    Int16Array,
    Uint16Array,
    Int32Array,
    Uint32Array,
    Float32Array,
    Float64Array,
  ]
  const values = {
    null: null,
    booleans: [true, false],
    integers: [
      0,
      1,
      63,
      64,
      255,
      256,
      -1,
      -64,
      65_535,
      65_536,
      2 ** 31,
      2 ** 32 - 1,
      2 ** 32,
      -(2 ** 31) - 1,
      2 ** 53,
    ],
    fractions: [0.1, -1e-320, Number.MAX_VALUE, NaN, Infinity, -Infinity],
    bigints: [0n, -1n, 2n ** 63n, 2n ** 64n, -(2n ** 63n) - 1n, 10n ** 100n, -(7n ** 1000n)],
    strings: ['', 'plain', 'é😀', '\0', long, `${long}é`],
    'lone surrogates': ['\ud800', `${long}\udfff`, 'a\udc00\ud800b'],
    'byte-order marks': ['\ufeff', `\ufeff${long}`],
    'odd names': JSON.parse(`{"__proto__":{"a":1},"":2,"\\ud800":3,"\\ufeff${long}":4}`),
    'inherited names': { __keys__: 1, constructor: 2, hasOwnProperty: 3, toJSON: 4 },
    'numeric names': { 2: 'b', 1: 'a', z: 'c' },
    'undefined inside': [undefined, { gone: undefined }],
    empties: [[], {}, new Map(), new Set(), Buffer.alloc(0), new ArrayBuffer(0)],
    dates: [0, 1, -1, 1e12 + 1, 2 ** 32 * 1000, 2 ** 34 * 1000 - 1, 8.64e15, 1 - 8.64e15].map(
      (time) => new Date(time),
    ),
    map: new Map([
      [1, 'number'],
      ['1', 'string'],
      [{ a: 1 }, new Map([[null, undefined]])],
    ]),
    set: new Set([1, '1', [new Set(['\ud800'])]]),
    regExps: [/a\/b/giu, new RegExp('\ud800'), Object.assign(/x/y, { lastIndex: 3 })],
    buffer: Buffer.from([0, 0xc1, 255]),
    arrayBuffer: Uint8Array.of(1, 2, 3).buffer,
    typedArrays: [
      ...typed.map((Type) => Type.of(1, 2, 3).subarray(1)),
      BigInt64Array.of(-1n),
      BigUint64Array.of(1n),
    ],
  }
  // Shapes are shared once they recur.
  for (let i = 0; i < 6; i++)
    values[`shape ${i}`] = { name: `n${i}`, at: { x: i, y: new Set([i]) } }
  return values
}

/** What a program may throw. Some of it throws in turn when it is looked at. */
export function oddThrowables() {
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  const refuse = () => {
    throw new Error('looked at')
  }
  return [
    undefined,
    'text',
    Object.create(null),
    JSON.parse('{ "code": { "toString": 1 }, "message": { "toString": 1 } }'),
    Object.defineProperties({}, { code: { get: refuse }, message: { get: refuse } }),
    proxy,
  ]
}
