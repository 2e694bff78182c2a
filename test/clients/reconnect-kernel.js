/**
 * Keeps /dev/nbd0 connected to 127.0.0.1, which `nbd-client -persist` fails to do once a server has closed.
 * Each line on standard input makes it hand the kernel a new connection.
 */
import assert from 'node:assert/strict';
import { readSync } from 'node:fs';
import koffi from 'koffi';
import { join, optionBytes, u16, u32 } from '../support/nbd-wire.js';

const libc = koffi.load('libc.so.6');
const socket = libc.func('int socket(int, int, int)');
const connect = libc.func('int connect(int, void *, int)');
const send = libc.func('long send(int, void *, size_t, int)');
const recv = libc.func('long recv(int, void *, size_t, int)');
const [AF_INET, AF_NETLINK, SOCK_STREAM, SOCK_RAW, NETLINK_GENERIC, MSG_WAITALL] = [2, 16, 1, 3, 16, 0x100];
const [CONTROLLER, GET_FAMILY, FAMILY_ID, FAMILY_NAME, NESTED] = [16, 3, 1, 2, 0x8000];
const Nbd = { RECONFIGURE: 3, INDEX: 1, SOCKETS: 7, DEAD_CONNECTION_TIMEOUT: 8, SOCKET_ITEM: 1, SOCKET_FD: 1 };

const little = (bigEndianBytes) => bigEndianBytes.reverse();
const attribute = (type, value) => join(little(u16(4 + value.length)), little(u16(type)), value);
const netlink = socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC);

function receive(fd, length, flags) {
  const bytes = Buffer.alloc(length);
  return bytes.subarray(0, recv(fd, bytes, length, flags));
}

function ask(family, command, flags, ...attributes) {
  const body = join([command, 1, 0, 0], ...attributes);
  const message = join(little(u32(16 + body.length)), little(u16(family)), little(u16(flags)), Buffer.alloc(8), body);
  send(netlink, message, message.length, 0);
  return receive(netlink, 4096, 0);
}

const description = ask(CONTROLLER, GET_FAMILY, 1, attribute(FAMILY_NAME, Buffer.from('nbd\0')));
const family = description.readUInt16LE(description.indexOf(Buffer.of(6, 0, FAMILY_ID, 0)) + 4);

function reconfigure(change) {
  const acknowledgement = ask(family, Nbd.RECONFIGURE, 5, attribute(Nbd.INDEX, u32(0)), change);
  assert.equal(acknowledgement.readInt32LE(16), 0);
}

function connectToExport(name) {
  const fd = socket(AF_INET, SOCK_STREAM, 0);
  assert.equal(connect(fd, join([AF_INET, 0], u16(10809), [127, 0, 0, 1], Buffer.alloc(8)), 16), 0);
  receive(fd, 18, MSG_WAITALL);
  const request = join(u32(3), optionBytes(1, Buffer.from(name)));
  send(fd, request, request.length, 0);
  assert.equal(receive(fd, 10, MSG_WAITALL).length, 10);
  return fd;
}

reconfigure(attribute(Nbd.DEAD_CONNECTION_TIMEOUT, little(join(u32(0), u32(600)))));
console.log('waiting');
while (readSync(0, Buffer.alloc(1)) > 0) {
  const item = attribute(Nbd.SOCKET_ITEM | NESTED, attribute(Nbd.SOCKET_FD, little(u32(connectToExport('disk')))));
  reconfigure(attribute(Nbd.SOCKETS | NESTED, item));
}
