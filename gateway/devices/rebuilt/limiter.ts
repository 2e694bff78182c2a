/** How many objects one image reads at a time. Each read holds a thread of libuv's pool. */
const OBJECTS_IN_FLIGHT = 16;

/** Runs `OBJECTS_IN_FLIGHT` tasks at a time, first come first served. */
export class Limiter {
  #running = 0;
  readonly #waiting: (() => void)[] = [];

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#running < OBJECTS_IN_FLIGHT) this.#running++;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next === undefined) this.#running--;
      else next();
    }
  }
}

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
