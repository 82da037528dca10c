/** Makes a class and its types anew, as each reload of a program's module does. */
export function defineMoney() {
  class Money {
    constructor(cents, receipt) {
      this.cents = cents
      this.receipt = receipt
    }

    toPlain() {
      return { cents: this.cents, receipt: this.receipt }
    }
  }
  const types = {
    URL: { class: URL, encode: String, decode: (text) => new URL(text) },
    Money: {
      class: Money,
      encode: (money) => money.toPlain(),
      decode: ({ cents, receipt }) => new Money(cents, receipt),
    },
  }
  return { Money, types }
}
