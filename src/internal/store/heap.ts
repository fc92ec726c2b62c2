/** A binary heap from which any item can be removed. */

/** An item that remembers its position, and so is in one heap at a time. Items are ordered by `due`, then `order`. */
export interface Item {
  position: number
  readonly order: number
  readonly job: { readonly due: number }
}

const before = (a: Item, b: Item): boolean => (a.job.due - b.job.due || a.order - b.order) < 0

const put = <A extends Item>(heap: Array<A>, item: A, position: number): void => {
  heap[position] = item
  item.position = position
}

const sift = <A extends Item>(heap: Array<A>, item: A, from: number): void => {
  let at = from
  while (at > 0 && before(item, heap[(at - 1) >> 1] as A)) {
    put(heap, heap[(at - 1) >> 1] as A, at)
    at = (at - 1) >> 1
  }
  for (let child = 2 * at + 1; child < heap.length; child = 2 * at + 1) {
    if (child + 1 < heap.length && before(heap[child + 1] as A, heap[child] as A)) child++
    if (!before(heap[child] as A, item)) break
    put(heap, heap[child] as A, at)
    at = child
  }
  put(heap, item, at)
}

/** Adds an item. The first in order is always `heap[0]`. */
export const add = <A extends Item>(heap: Array<A>, item: A): void => sift(heap, item, heap.push(item) - 1)

/** Removes an item, if this heap holds it. */
export const remove = <A extends Item>(heap: Array<A>, item: A): void => {
  if (heap[item.position] !== item) return
  const last = heap.pop() as A
  if (last !== item) sift(heap, last, item.position)
}
