/** A place where work waits for as long as it is shut. */
export class Latch {
  /** Undefined while it is open. */
  opened: Promise<void> | undefined;
  #open = () => {};

  get isShut(): boolean {
    return this.opened !== undefined;
  }

  shut(): void {
    this.opened ??= new Promise((resolve) => {
      this.#open = resolve;
    });
  }

  open(): void {
    this.opened = undefined;
    this.#open();
  }
}
