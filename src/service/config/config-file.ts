import { dirname, resolve } from 'node:path';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, type YAMLError } from 'yaml';
import { messageOf } from '../../../native/errors.js';
import { readTextFile } from '../../text/text-file.js';
import { type ConfigDocument, type KeyPath, readDocument } from './document.js';
import { kebabCase } from './settings.js';
import { invalid } from './values.js';

const SYNTAX_REMEDIES: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'Indent with spaces',
  DUPLICATE_KEY: 'Remove one of the two',
  MULTIPLE_DOCS: 'Remove the second ---',
};
const SYNTAX_REMEDY = 'Check the indentation, and put quotes around a value that starts with [ or holds ": "';

/** Where the last key of `path` is written; or, if an alias is in the way, the last one before that. */
function offsetOf(root: unknown, path: KeyPath): number {
  let offset = 0;
  let node = root;
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined;
    node = isSeq(node) ? node.get(step, true) : pair?.value;
    const marked = pair?.key ?? node;
    if (isNode(marked)) offset = marked.range?.[0] ?? offset;
  }
  return offset;
}

export async function readConfigFile(path: string): Promise<ConfigDocument> {
  const lineCounter = new LineCounter();
  const lineAt = (offset: number) => `${path}:${lineCounter.linePos(offset).line}`;
  // With the failsafe schema all values stay text: an export may be named 1.10 or no, and `tls: off` is not a boolean.
  const options = { schema: 'failsafe', merge: true, prettyErrors: false, lineCounter };
  const text = await readTextFile(path, 'configuration');
  const yaml = parseDocument(text, options);
  const [fault] = [...yaml.errors, ...yaml.warnings];
  if (fault !== undefined) {
    // Text that was copied from a web page looks right, but is not.
    const pastedAt = text.search(/^[^#\n\u00a0]*\u00a0/m);
    if (pastedAt >= 0) throw invalid(`${lineAt(pastedAt)}: this line holds a no-break space`, 'Use a plain space');
    const cause = fault.code === 'MULTIPLE_DOCS' ? 'a second document begins' : fault.message;
    throw invalid(`${lineAt(fault.pos[0])}: ${cause}`, SYNTAX_REMEDIES[fault.code] ?? SYNTAX_REMEDY);
  }
  let tree: unknown;
  try {
    tree = yaml.toJS({ mapAsMap: true }) || {};
  } catch (error) {
    throw invalid(`${path}: ${messageOf(error)}`);
  }
  const locate = (keys: KeyPath) => lineAt(offsetOf(yaml.contents, keys));
  return readDocument(tree, { directory: dirname(resolve(path)), spell: kebabCase, locate });
}
