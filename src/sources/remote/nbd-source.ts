import { parse } from 'node:path';
import type { SourceKind } from '../source-kind.js';
import { anchorNbdUri, type NbdTarget, parseNbdUri } from './nbd-uri.js';

function nameOf({ exportName, address }: NbdTarget): string {
  const lastPart = exportName.split('/').findLast((part) => !/^\.{0,2}$/.test(part));
  return lastPart ?? ('path' in address ? parse(address.path).name : address.host);
}

export const NBD: SourceKind = {
  prefix: 'nbd',
  // With the slashes, since a file may be called nbd:1.
  pattern: /^nbds?(\+\w+)?:\/\//,
  form: 'nbd[s]://HOST[:PORT]/NAME',
  meaning: 'an export of another server; also nbd[s]+unix:///NAME?socket=PATH',
  operand: 'name',
  anchor: (uri, { directory }) => anchorNbdUri(uri, directory),
  parse(uri) {
    const text = anchorNbdUri(uri, '.');
    const target = parseNbdUri(text);
    return {
      kind: 'derived',
      text,
      name: nameOf(target),
      description: 'on an NBD server',
      readOnly: false,
      spec: { kind: 'layer', moduleUrl: new URL('./open-remote.js', import.meta.url).href, settings: target },
    };
  },
};
