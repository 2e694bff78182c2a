export const Action = { READ: 0, WRITE: 1, FLUSH: 2, TRIM: 3 } as const;

/** One request of a load. */
export interface Step {
  action: number;
  offset: number;
  length: number;
}

const FIELDS = 3;

/** Recorded requests in shared memory. Whichever connection is free takes the next. */
export class Trace {
  static withRoomFor(count: number): Trace {
    const steps = new Float64Array(new SharedArrayBuffer(count * FIELDS * Float64Array.BYTES_PER_ELEMENT));
    return new Trace({ steps, count: 0, takenCount: new Int32Array(new SharedArrayBuffer(4)) });
  }

  /** `memory` can be sent to another thread once the trace is complete. */
  constructor(readonly memory: { steps: Float64Array; count: number; takenCount: Int32Array }) {}

  add(action: number, offset: number, length: number): void {
    this.memory.steps.set([action, offset, length], this.memory.count++ * FIELDS);
  }

  get takenCount(): number {
    return Math.min(Atomics.load(this.memory.takenCount, 0), this.memory.count);
  }

  /** False once all are taken. */
  takeInto(step: Step): boolean {
    const number = Atomics.add(this.memory.takenCount, 0, 1);
    if (number < this.memory.count) this.#readInto(step, number);
    return number < this.memory.count;
  }

  #readInto(step: Step, number: number): void {
    const { steps } = this.memory;
    step.action = steps[number * FIELDS] as number;
    step.offset = steps[number * FIELDS + 1] as number;
    step.length = steps[number * FIELDS + 2] as number;
  }

  summary(): { endBytes: number; largestPayloadBytes: number; changePercent: number } {
    const step = { action: 0, offset: 0, length: 0 };
    let [endBytes, largestPayloadBytes, changeCount, flushCount] = [0, 0, 0, 0];
    for (let number = 0; number < this.memory.count; number++) {
      this.#readInto(step, number);
      endBytes = Math.max(endBytes, step.offset + step.length);
      if (step.action !== Action.TRIM) largestPayloadBytes = Math.max(largestPayloadBytes, step.length);
      if (step.action === Action.FLUSH) flushCount++;
      else if (step.action !== Action.READ) changeCount++;
    }
    return { endBytes, largestPayloadBytes, changePercent: (100 * changeCount) / (this.memory.count - flushCount) };
  }
}
