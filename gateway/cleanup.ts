/** Steps that undo a set-up, run last first. */
export class Cleanup {
  readonly #steps: (() => unknown)[] = [];

  /** Runs `setUp`, and undoes its steps only if it throws. */
  static async onFailure<Result>(setUp: (cleanup: Cleanup) => Promise<Result>): Promise<Result> {
    const cleanup = new Cleanup();
    try {
      return await setUp(cleanup);
    } catch (error) {
      // The first failure is the one that explains what happened.
      await cleanup.run().catch(() => {});
      throw error;
    }
  }

  /** Runs `work`, then undoes its steps whatever the outcome. */
  static async always<Result>(work: (cleanup: Cleanup) => Promise<Result>): Promise<Result> {
    return Cleanup.onFailure(async (cleanup) => {
      const result = await work(cleanup);
      await cleanup.run();
      return result;
    });
  }

  add(step: () => unknown): void {
    this.#steps.push(step);
  }

  /** Runs every step once, even if some fail, and then throws the first failure. */
  async run(): Promise<void> {
    const failures: unknown[] = [];
    for (let step = this.#steps.pop(); step !== undefined; step = this.#steps.pop()) {
      try {
        await step();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }
}
