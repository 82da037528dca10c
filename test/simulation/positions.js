import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'
import { parsePosition } from '../../dist/recovery/position.js'
import { CLIENTS, objectsOf, SHARED_KEY } from './oracle.js'

// The oracle knows each client's commits, but not how the store has interleaved them. So the state
// at a position is a *cut*: for each client, how many of its commits it holds. A position's cut is
// learnt when the store, a feed or a restore first shows it, and must never change after that.

export const numberOf = (position) => parsePosition(position).number

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)

/** What one story has shown of positions. No list or point is ever changed. */
export class Positions {
  /** The points `{ position, number, cut, time, changes }` of the store's branch, oldest first. */
  branch = []
  /** The positions that were shown, and that a crash took back. */
  lost = []
  /** The number of the last commit that a feed has given. */
  fed = 0

  at(number) {
    return this.branch.find((point) => point.number === number)
  }

  /** Takes in the position of a store that has just been opened, and has passed the oracle's check. */
  opened(oracle, position) {
    const number = numberOf(position)
    assert.ok(number >= this.fed, 'A crash took back a commit that a feed had given')
    const taken = this.branch.filter((point) => point.number > number)
    this.lost = [...this.lost, ...taken.map((point) => point.position)]
    this.branch = this.branch.slice(0, this.branch.length - taken.length)
    return this.#learn({ position, cut: CLIENTS.map((name) => oracle.pastOf(name).length - 1) })
  }

  /** Takes in the position of an open or a restored store, whose objects must be those of a cut. */
  observe(oracle, db, time) {
    const cut = CLIENTS.map((name) => {
      const objects = objectsOf(db, name)
      const count = oracle.pastOf(name).findLastIndex((past) => isSame(name, past.objects, objects))
      assert.ok(count >= 0, `At ${db.position}, client ${name} is in a state that it never had`)
      return count
    })
    oracle.checkConsistent(db)
    const sizes = objectsAt(oracle, cut).map((objects) => Object.keys(objects).length)
    assert.equal(db.size, sum(sizes) + Number(db.has(SHARED_KEY)), 'A state has stray objects')
    return this.#learn({ position: db.position, cut, time })
  }

  /** Takes in a feed's commit after the point `before`. It must be the whole of a client's next. */
  follow(oracle, before, { position, time, changes }) {
    assert.equal(numberOf(position), before.number + 1, 'A feed skips or repeats a commit')
    const client = clientOf({ changes })
    const cut = before.cut.with(client, before.cut[client] + 1)
    const [old, expected] = [before.cut, cut].map((at) => {
      const clients = objectsAt(oracle, at)
      const total = sum(clients.map((objects, i) => objects?.[`${CLIENTS[i]}:commits`] ?? 0))
      return { ...clients[client], [SHARED_KEY]: total }
    })
    for (const { key, value } of changes) {
      if (value === undefined) Reflect.deleteProperty(old, key)
      else old[key] = value
    }
    assert.ok(isDeepStrictEqual(old, expected), `A feed gives a wrong commit at ${position}`)
    const keys = changes.map(({ key }) => key).join()
    this.fed = Math.max(this.fed, before.number + 1)
    return this.#learn({ position, cut, time: time.getTime(), keys })
  }

  /** Takes in a feed's commits from a position to the point `end`, which gives the first cut. */
  replay(oracle, position, commits, end) {
    const cut = [...end.cut]
    for (const commit of commits) cut[clientOf(commit)]--
    assert.ok(Math.min(...cut) >= 0, 'A feed gives commits that were never made')
    const first = this.#learn({ position, cut })
    const last = commits.reduce((before, commit) => this.follow(oracle, before, commit), first)
    assert.equal(last.position, end.position, "A feed does not end in the store's state")
  }

  #learn(shown) {
    const { position, cut } = shown
    const number = numberOf(position)
    assert.ok(!this.lost.includes(position), `The lost position ${position} is back`)
    const index = this.branch.findLastIndex((point) => point.number < number) + 1
    const known = this.branch[index]?.number === number ? this.branch[index] : undefined
    const time = shown.time ?? known?.time
    const point = { position, number, cut, time, keys: shown.keys ?? known?.keys }
    if (known !== undefined) {
      assert.equal(position, known.position, 'A state has changed its position')
      assert.equal(`${cut}`, `${known.cut}`, `The position ${position} names two states`)
      assert.equal(time, known.time ?? time, `The time of ${position} has changed`)
      assert.equal(point.keys, known.keys ?? point.keys, `The commit at ${position} has changed`)
      if (time === known.time && point.keys === known.keys) return known
    }
    this.branch = this.branch.toSpliced(index, known ? 1 : 0, point)
    for (const earlier of this.branch.slice(0, index)) checkOrder(earlier, point)
    for (const later of this.branch.slice(index + 1)) checkOrder(point, later)
    return point
  }
}

function checkOrder(a, b) {
  const follows =
    a.position < b.position &&
    sum(b.cut) - sum(a.cut) === b.number - a.number &&
    a.cut.every((count, i) => count <= b.cut[i])
  if (!follows) assert.fail(`The state at ${b.position} does not follow that at ${a.position}`)
  if (a.time > b.time) assert.fail(`Time falls from ${a.position} to ${b.position}`)
}

function objectsAt(oracle, cut) {
  return CLIENTS.map((name, i) => oracle.pastOf(name)[cut[i]]?.objects)
}

/** The keys of clients sort before the shared one. */
function clientOf({ changes }) {
  const client = CLIENTS.indexOf(changes[0].key.split(':')[0])
  assert.ok(client >= 0, 'A feed gives a commit of no client')
  return client
}

/** Each commit changes one of these two keys, so few states need a full comparison. */
function isSame(name, a, b) {
  const keys = [`${name}:commits`, `${name}:vote`]
  return keys.every((key) => a[key] === b[key]) && isDeepStrictEqual(a, b)
}
