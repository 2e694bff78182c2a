const FIRST_LANES = 8;
const STALL_MS = 2000;

/** Maps a few items at a time. One that stalls is waited for, but two more take its place, so that stalls overlap. */
export async function mapPastStalls<Item, Result>(
  items: Item[],
  map: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const queue = items.entries();
  const runLanes = (count: number) => Promise.all(Array.from({ length: count }, runLane));
  async function runLane(): Promise<unknown> {
    for (const [index, item] of queue) {
      let relief: Promise<unknown> | undefined;
      const timer = setTimeout(() => {
        relief = runLanes(2);
        relief.catch(() => {});
      }, STALL_MS);
      results[index] = await map(item).finally(() => clearTimeout(timer));
      if (relief !== undefined) return relief;
    }
    return undefined;
  }
  await runLanes(FIRST_LANES);
  return results;
}
