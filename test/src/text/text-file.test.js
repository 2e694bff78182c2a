import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readTextFile } from '#dist/src/text/text-file.js';
import { scratchFolder } from '../../support/scratch.js';

const TEXT = 'name: café € 🐘\nsize: 1\n';
const utf32 = (text) => Buffer.from(Uint32Array.from([...text], (character) => character.codePointAt(0)).buffer);
const ENCODERS = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-16LE': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(text, 'utf16le').swap16(),
  'UTF-32LE': utf32,
  'UTF-32BE': (text) => utf32(text).swap32(),
};

function read(t, bytes, declaredEncoding) {
  const path = join(scratchFolder(t), 'file');
  writeFileSync(path, bytes);
  return readTextFile(path, 'sample', declaredEncoding);
}

test('every Unicode form and line end gives the same text', async (t) => {
  for (const [name, encode] of Object.entries(ENCODERS)) {
    for (const mark of ['', '\ufeff']) {
      for (const lineEnd of ['\n', '\r\n', '\r'])
        assert.equal(await read(t, encode(mark + TEXT.replaceAll('\n', lineEnd))), TEXT, name);
    }
  }
  assert.equal(await read(t, ''), '');
});

test('a code page is read only if it is declared', async (t) => {
  const bytes = Buffer.from('a\r\nb\xe9\x80', 'latin1');
  await assert.rejects(read(t, bytes), /the sample \S+ cannot be read as UTF-8 in line 2. Save it as UTF-8/);
  assert.equal(await read(t, bytes, () => 'windows-1252'), 'a\nbé€');
});

test('what is not text is refused', async (t) => {
  await assert.rejects(read(t, ENCODERS['UTF-16LE'](TEXT).subarray(0, -1)), /UTF-16LE/);
  await assert.rejects(read(t, utf32(TEXT).subarray(0, -1)), /UTF-32LE/);
  await assert.rejects(
    read(t, Buffer.concat([Buffer.from('a: 1\n'), Buffer.from('b: 2\n', 'utf16le')])),
    /mixes encodings/,
  );
  await assert.rejects(readTextFile('/dev/zero', 'sample'), /exceeds 4 MiB/);
  await assert.rejects(readTextFile(scratchFolder(t), 'sample'), /cannot read the sample .*EISDIR/);
});
