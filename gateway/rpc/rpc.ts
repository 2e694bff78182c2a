/** Calls between the main thread and a worker. They set things up and take them down; no request travels here. */
import { BlockgateError, errnoOf, messageOf } from '../../native/errors.js';

interface Port {
  postMessage(message: unknown): void;
  on(event: 'message', listener: (message: Message) => void): unknown;
}

type Message =
  | { kind: 'call'; id: number | undefined; method: string; args: unknown[] }
  | { kind: 'result'; id: number; value: unknown }
  | { kind: 'error'; id: number; errno: number; text: string };

type Method = (...args: never[]) => unknown;
type Service<Methods> = { [Name in keyof Methods]: Method };

export class RpcEndpoint<Remote extends Service<Remote>> {
  readonly #port: Port;
  readonly #pending = new Map<number, { resolve(value: never): void; reject(error: Error): void }>();
  #lastId = 0;
  #closeReason: Error | undefined;

  /** `local` gives the object whose methods the other side calls. */
  constructor(port: Port, local: () => object) {
    this.#port = port;
    port.on('message', (message) => {
      if (message.kind === 'call') {
        void this.#serve(local(), message);
        return;
      }
      const caller = this.#pending.get(message.id);
      this.#pending.delete(message.id);
      if (message.kind === 'result') caller?.resolve(message.value as never);
      else caller?.reject(new BlockgateError(message.errno, message.text));
    });
  }

  async #serve(local: object, { id, method, args }: Message & { kind: 'call' }): Promise<void> {
    const invoke = () => Reflect.apply(Reflect.get(local, method), local, args);
    if (id === undefined) {
      invoke();
      return;
    }
    try {
      this.#port.postMessage({ kind: 'result', id, value: await invoke() });
    } catch (error) {
      this.#port.postMessage({ kind: 'error', id, errno: errnoOf(error), text: messageOf(error) });
    }
  }

  call<Name extends keyof Remote>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.#closeReason !== undefined) throw this.#closeReason;
      const id = ++this.#lastId;
      this.#port.postMessage({ kind: 'call', id, method, args });
      this.#pending.set(id, { resolve, reject });
    });
  }

  /** A call without an answer. */
  notify<Name extends keyof Remote>(method: Name, ...args: Parameters<Remote[Name]>): void {
    this.#port.postMessage({ kind: 'call', id: undefined, method, args });
  }

  /** Fails the calls under way and all later ones. */
  close(reason: Error): void {
    this.#closeReason = reason;
    for (const { reject } of this.#pending.values()) reject(reason);
    this.#pending.clear();
  }
}
