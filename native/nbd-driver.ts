/** The kernel's NBD client, as linux/nbd-netlink.h declares it. */
import { BlockingCalls } from './blocking-calls.js';
import { BlockgateError, Errno, errnoOf } from './errors.js';
import { checked, F_DUPFD_CLOEXEC, libc } from './libc.js';
import {
  askKernel,
  findAttribute,
  NetlinkProtocol,
  nested,
  textAttribute,
  uint32Attribute,
  uint64Attribute,
} from './netlink.js';

const Controller = { TYPE: 16, GET_FAMILY: 3, FAMILY_ID: 1, FAMILY_NAME: 2 } as const;
const Command = { CONNECT: 1, DISCONNECT: 2, RECONFIGURE: 3 } as const;
const Attribute = {
  INDEX: 1,
  SIZE_BYTES: 2,
  BLOCK_BYTES: 3,
  TIMEOUT_S: 4,
  SERVER_FLAGS: 5,
  SOCKETS: 7,
  DEAD_CONNECTION_TIMEOUT_S: 8,
  IDENTIFIER: 10,
} as const;
const [SOCKET_ITEM, SOCKET_FD] = [1, 1];
const GENERIC_HEADER_BYTES = 4;

const REMEDIES: Record<number, string> = {
  [Errno.EPERM]: 'Run it as root',
  [Errno.EBUSY]: 'Detach that device and close it, or leave out --device',
  [Errno.EINVAL]: '`dmesg` has the reason',
};

export interface NbdDeviceSetup {
  /** Without it, the kernel takes a free device. */
  index: number | undefined;
  /** Shown in sysfs. Every later change must repeat it. */
  identifier: string;
  fd: number;
  sizeBytes: number;
  blockBytes: number;
  /** The export's transmission flags. */
  flags: number;
  /** How long a request waits while the device has no live socket. */
  patienceS: number;
}

/** `fd` only replaces a dead socket. Beside a live one it is dropped, and the kernel reports success all the same. */
export type NbdDeviceChange = Partial<Pick<NbdDeviceSetup, 'fd' | 'sizeBytes' | 'patienceS'>>;

const calls = () => BlockingCalls.of("the kernel's NBD driver", { remedy: 'See `dmesg`' });

async function askGeneric(type: number, command: number, action: string, attributes: Buffer[]): Promise<Buffer> {
  const body = Buffer.concat([Buffer.of(command, 1, 0, 0), ...attributes]);
  const answer = await askKernel({ protocol: NetlinkProtocol.GENERIC, type, body, action, remedies: REMEDIES });
  return answer.subarray(GENERIC_HEADER_BYTES);
}

function attributesOf(fields: Partial<NbdDeviceSetup>): Buffer[] {
  const { index, identifier, fd, sizeBytes, blockBytes, flags, patienceS } = fields;
  const optional = (type: number, value: number | undefined) => value !== undefined && uint64Attribute(type, value);
  return [
    index !== undefined && uint32Attribute(Attribute.INDEX, index),
    identifier !== undefined && textAttribute(Attribute.IDENTIFIER, identifier),
    fd !== undefined && nested(Attribute.SOCKETS, nested(SOCKET_ITEM, uint32Attribute(SOCKET_FD, fd))),
    optional(Attribute.SIZE_BYTES, sizeBytes),
    optional(Attribute.BLOCK_BYTES, blockBytes),
    optional(Attribute.SERVER_FLAGS, flags),
    optional(Attribute.DEAD_CONNECTION_TIMEOUT_S, patienceS),
  ].filter((each) => each !== false);
}

export class NbdDriver {
  /** Asking for it makes the kernel load the module, if it has one. */
  static async find(): Promise<NbdDriver> {
    const action = "find the kernel's NBD driver";
    const name = textAttribute(Controller.FAMILY_NAME, 'nbd');
    try {
      const family = await calls().promptly(action, () =>
        askGeneric(Controller.TYPE, Controller.GET_FAMILY, action, [name]),
      );
      return new NbdDriver(findAttribute(family, Controller.FAMILY_ID).readUInt16LE());
    } catch (error) {
      if (errnoOf(error) !== Errno.ENOENT) throw error;
      const remedy = "Run `modprobe nbd`. Before Linux 6.4, a container also needs the host's network";
      throw new BlockgateError(Errno.ENODEV, 'the kernel has no NBD driver', remedy);
    }
  }

  private constructor(private readonly family: number) {}

  #ask(command: number, action: string, fields: Partial<NbdDeviceSetup>, ...more: Buffer[]): Promise<Buffer> {
    // The call may outlast its caller's descriptor, whose number would then name another socket.
    const fd = fields.fd === undefined ? undefined : checked(libc.fcntl(fields.fd, F_DUPFD_CLOEXEC, 0), action);
    const attributes = [...attributesOf({ ...fields, fd }), ...more];
    const gate = calls();
    const answer = gate.promptly(action, () => askGeneric(this.family, command, action, attributes));
    if (fd !== undefined) void gate.afterCalls(() => libc.close(fd));
    return answer;
  }

  /** Resolves to the device's index. */
  async connect(setup: NbdDeviceSetup): Promise<number> {
    const action = `set up ${setup.index === undefined ? 'an NBD device' : `/dev/nbd${setup.index}`}`;
    // With any other timeout, the kernel drops the socket of a server that is merely slow.
    const answer = await this.#ask(Command.CONNECT, action, setup, uint64Attribute(Attribute.TIMEOUT_S, 0));
    return findAttribute(answer, Attribute.INDEX).readUInt32LE();
  }

  /** Rejects with EINVAL if the device is no longer connected, or has another identifier. */
  async reconfigure(index: number, identifier: string, change: NbdDeviceChange): Promise<void> {
    await this.#ask(Command.RECONFIGURE, `reconfigure /dev/nbd${index}`, { ...change, index, identifier });
  }

  /** Fails every request that waits, even if the device is mounted. */
  async disconnect(index: number): Promise<void> {
    await this.#ask(Command.DISCONNECT, `disconnect /dev/nbd${index}`, { index });
  }
}
