/** How many objects one image reads at a time. Each read holds a thread of libuv's pool. */
export const OBJECTS_IN_FLIGHT = 16;

/** Visits items in parallel, drawing them as needed. After a failure it starts no more, and waits for the rest. */
export async function visitAll<Item>(items: Iterable<Item>, visit: (item: Item) => Promise<unknown>): Promise<void> {
  const iterator = items[Symbol.iterator]();
  const failures: unknown[] = [];
  const lane = async (first: Item) => {
    for (
      let next: IteratorResult<Item> = { value: first };
      !next.done && failures.length === 0;
      next = iterator.next()
    ) {
      await visit(next.value).catch((error) => failures.push(error));
    }
  };
  const lanes: Promise<void>[] = [];
  while (lanes.length < OBJECTS_IN_FLIGHT) {
    const next = iterator.next();
    if (next.done) break;
    lanes.push(lane(next.value));
  }
  await Promise.all(lanes);
  if (failures.length > 0) throw failures[0];
}
