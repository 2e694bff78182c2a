/** Lets a few tasks of one kind into a volume's gate at a time, so that a flood of them leaves room for other kinds. */
export class Lane {
  readonly #waiting = new Set<() => void>();
  #freePlaces: number;

  constructor(width: number) {
    this.#freePlaces = width;
  }

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#freePlaces > 0) this.#freePlaces--;
    else await new Promise<void>((enter) => this.#waiting.add(enter));
    try {
      return await task();
    } finally {
      const [next] = this.#waiting;
      if (next === undefined) this.#freePlaces++;
      else if (this.#waiting.delete(next)) next();
    }
  }
}
