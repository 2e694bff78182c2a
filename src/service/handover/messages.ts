/**
 * What passes between a gateway and its successor, which may be of another release. docs/upgrading.md describes it.
 * A field that an older release can ignore may be added. Any other change needs a new version.
 */
import { FUSE_ENGINES } from '../../mount/engine.js';
import { malformed } from './frames.js';
import {
  bytes,
  count,
  either,
  flag,
  listOf,
  oneOf,
  optional,
  record,
  ShapeError,
  text,
  type ValueOf,
} from './shapes.js';

export const HANDOVER_VERSION = 1;

const fd = count;
const range = record({ offset: count, length: count });
const address = either('path', record({ path: text }), record({ host: text, port: count }));
const listener = record({ fd, address: optional(address), bound: optional(address) });

const volumeFields = {
  id: count,
  source: text,
  identity: optional(text),
  readOnly: flag,
  overlayOf: optional(text),
  exportNames: listOf(text),
  claim: optional(record({ fd })),
};

const flushDuty = optional(record({ errno: count, unflushedEnd: count }));
const volumeState = record({
  lostBytes: count,
  flushDuty,
  overlay: optional(record({ epoch: text, changedRanges: bytes })),
});

const socket = record({
  fd,
  address: optional(text),
  localAddress: optional(text),
  label: text,
  connectedAtMs: count,
});

const connection = record({
  socket,
  exportName: text,
  volumeId: count,
  session: record({
    replyFormat: oneOf('simple', 'structured', 'extended'),
    readOnly: flag,
    contexts: listOf(record({ id: count, changedRanges: optional(listOf(range)) })),
  }),
  stream: record({ input: bytes, output: bytes }),
});

const gatewayState = record({
  volumes: listOf(record({ ...volumeFields, state: volumeState })),
  losses: listOf(record({ source: text, lostBytes: count, flushDuty, identity: optional(text) })),
  handshakes: listOf(record({ socket, transcript: record({ received: bytes, sent: bytes }) })),
  connections: listOf(connection),
  seats: listOf(record({ source: text, writerName: text })),
});

const path = listOf(text);
const identity = optional(record({ volumeId: count, poolIdentity: optional(text), version: text }));
const attributes = record({ isDirectory: flag, sizeBytes: count, isWritable: flag, identity });
const part = either(
  'number',
  record({ kind: oneOf('partition'), number: count, offset: count, length: count, isFlawed: optional(flag) }),
  either(
    'path',
    record({ kind: oneOf('array', 'inner-partition', 'plain-text'), path: text, length: count }),
    record({ kind: oneOf('logical-volume'), group: text, name: text, length: count }),
  ),
);

const mountState = record({
  modifiedAtMs: count,
  lastNodeId: count,
  nodes: listOf(record({ id: count, path, lookups: count, isLinked: flag, attributes: optional(attributes) })),
  lastHandle: count,
  files: listOf(
    record({
      handle: count,
      nodeId: count,
      path,
      forWriting: flag,
      identity,
      part: optional(part),
      contents: optional(bytes),
    }),
  ),
  listings: listOf(record({ handle: count, entries: listOf(record({ name: text, isDirectory: flag })) })),
});

const mountOptions = record({ directory: text, engine: oneOf(...FUSE_ENGINES), allowOther: flag });
const mount = record({ fd, device: optional(text), directory: text, isTemporary: flag, state: mountState });

/** By kind, in the order of a handover. `hello` and `refusal` are the same in every version. */
const MESSAGES = {
  hello: record({ versions: listOf(count) }),
  greeting: record({
    version: count,
    pid: count,
    addresses: listOf(address),
    mount: optional(mountOptions),
  }),
  /** With `respawn`, the gateway starts its successor itself, and answers with `replaced`. */
  request: record({ action: oneOf('hand-over', 'respawn') }),
  offer: record({ listeners: listOf(listener), volumes: listOf(record(volumeFields)), http: optional(listener) }),
  prepared: record({}),
  state: record({ gateway: gatewayState, mount: optional(mount) }),
  /** `clients` are places in the list of the connections and then the handshakes. `volumes` are ids. */
  accepted: record({ clients: listOf(count), volumes: optional(listOf(count)), hasMount: flag }),
  commit: record({}),
  replaced: record({ pid: count }),
  /** Either side may send it in place of any other. */
  refusal: record({ reason: text }),
};

export type Kind = keyof typeof MESSAGES;
export type Message<Of extends Kind> = ValueOf<(typeof MESSAGES)[Of]>;

export function parseMessage<Of extends Kind>(kind: Of, value: unknown): Message<Of> {
  try {
    return MESSAGES[kind](value, kind) as Message<Of>;
  } catch (error) {
    throw error instanceof ShapeError ? malformed(`a message with a wrong ${error.message}`) : error;
  }
}

/** The sockets of the clients, in the order in which `accepted` counts them. */
export function clientDescriptors({ gateway }: Message<'state'>): number[] {
  return [...gateway.connections, ...gateway.handshakes].map(({ socket }) => socket.fd);
}
