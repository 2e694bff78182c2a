/**
 * Stands in for src/attach/kernel.ts, on real sockets. Like the driver, it takes a socket only in place of a dead one
 * without saying which happened, sends unanswered requests again, and makes every error final.
 */
import { Socket } from 'node:net';
import { Errno, systemError } from '#dist/native/errors.js';
import { F_DUPFD_CLOEXEC, libc } from '#dist/native/libc.js';
import { Cmd, requestBytes } from '../../support/nbd-wire.js';

const REPLY_BYTES = 16;
const SHUT_RDWR = 2;

class FakeDevice {
  /** What `Kernel.users` says. While there are any, a disconnected device stays in sysfs. */
  users = [];
  isConnected = true;
  socketCount = 0;
  queue = { io_timeout: 30_000, max_sectors_kb: 128 };
  #socket;
  #fd;
  #waiting = new Map();
  #cookie = 0;
  #answered = 0;

  constructor({ fd, ...setup }) {
    Object.assign(this, setup);
    this.offer(fd);
  }

  get attributes() {
    return {
      backend: this.identifier,
      pid: '1',
      size: String(this.sizeBytes / 512),
      stat: String(this.#answered),
      inflight: `0 ${this.#waiting.size}`,
      ...Object.fromEntries(Object.entries(this.queue).map(([name, value]) => [`queue/${name}`, String(value)])),
    };
  }

  offer(fd) {
    if (this.#socket !== undefined) return;
    this.#fd = libc.fcntl(fd, F_DUPFD_CLOEXEC, 0);
    const socket = new Socket({ fd: this.#fd });
    this.#socket = socket;
    this.socketCount++;
    let input = Buffer.alloc(0);
    socket.on('data', (chunk) => {
      input = this.#takeReplies(Buffer.concat([input, chunk]));
    });
    socket.on('error', () => {}).on('end', () => socket.destroy());
    socket.on('close', () => {
      this.#socket = undefined;
    });
    for (const { bytes } of this.#waiting.values()) socket.write(bytes);
  }

  #takeReplies(input) {
    while (input.length >= REPLY_BYTES) {
      const [errno, cookie] = [input.readUInt32BE(4), input.readUInt32BE(12)];
      const { replyBytes, resolve, reject } = this.#waiting.get(cookie);
      const end = REPLY_BYTES + (errno === 0 ? replyBytes : 0);
      if (input.length < end) break;
      this.#waiting.delete(cookie);
      this.#answered++;
      if (errno === 0) resolve(input.subarray(REPLY_BYTES, end));
      else reject(new Error(`I/O error ${errno}`));
      input = input.subarray(end);
    }
    return input;
  }

  #request(fields, replyBytes = 0) {
    if (!this.isConnected) return Promise.reject(new Error('I/O error: disconnected'));
    const bytes = requestBytes('simple', { ...fields, cookie: ++this.#cookie });
    this.#socket?.write(bytes);
    return new Promise((resolve, reject) => this.#waiting.set(this.#cookie, { bytes, replyBytes, resolve, reject }));
  }

  read = (offset, length) => this.#request({ command: Cmd.READ, offset, length }, length);
  write = (offset, payload) => this.#request({ command: Cmd.WRITE, offset, length: payload.length, payload });
  flush = () => this.#request({ command: Cmd.FLUSH });

  disconnect() {
    this.isConnected = false;
    if (this.#socket?.destroyed === false) {
      this.#socket.write(requestBytes('simple', { command: Cmd.DISC }));
      libc.shutdown(this.#fd, SHUT_RDWR);
      this.#socket.destroy();
    }
    for (const { reject } of this.#waiting.values()) reject(new Error('I/O error: disconnected'));
    this.#waiting.clear();
  }
}

export class FakeKernel {
  devices = [];

  #isHeld = (index) => this.devices[index]?.isConnected || this.devices[index]?.users.length > 0;

  driver = async () => this;
  indexes = () => [...this.devices.keys()];
  attribute = (index, name) => (this.#isHeld(index) ? this.devices[index].attributes[name] : undefined);
  users = async (index) => this.devices[index].users;

  async setAttribute(index, name, value) {
    this.devices[index].queue[name.replace('queue/', '')] = value;
  }

  async seize(index) {
    await this.devices[index].flush();
    return async () => {};
  }

  async connect({ index = [0, 1, 2].find((each) => !this.#isHeld(each)), ...setup }) {
    if (this.#isHeld(index)) throw systemError(Errno.EBUSY, 'set up the device');
    this.devices[index] = new FakeDevice(setup);
    return index;
  }

  async reconfigure(index, identifier, { fd, ...change }) {
    const device = this.devices[index];
    if (!device.isConnected || device.identifier !== identifier) throw systemError(Errno.EINVAL, 'reconfigure');
    Object.assign(device, change);
    if (fd !== undefined) device.offer(fd);
  }

  async disconnect(index) {
    this.devices[index].disconnect();
  }
}
