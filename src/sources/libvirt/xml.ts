/** XML as libvirt prints it and people type it. Entities that a document declares are never expanded. */
import { isUtf8 } from 'node:buffer';
import { XMLParser, XMLValidator } from 'fast-xml-parser';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { readTextFile } from '../../text/text-file.js';

const BUILT_IN_ENTITIES = new Map(Object.entries({ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }));
const MAX_CODE_POINT = 0x10ffff;

type Fields = Record<string, unknown>;

const parser = new XMLParser({
  preserveOrder: true,
  ignoreAttributes: false,
  attributeNamePrefix: '@',
  cdataPropName: '#cdata',
  ignorePiTags: true,
  parseTagValue: false,
  processEntities: false,
  trimValues: false,
});

export class XmlElement {
  readonly #content: Fields[];
  readonly #attributes: Fields;

  constructor(
    readonly name: string,
    node: Fields,
    private readonly file: string,
  ) {
    this.#content = node[name] as Fields[];
    this.#attributes = (node[':@'] ?? {}) as Fields;
  }

  /** `cause` follows the file's name. */
  refusal(cause: string, remedy?: string): BlockgateError {
    return new BlockgateError(Errno.EINVAL, `${this.file} ${cause}`, remedy);
  }

  children(name: string): XmlElement[] {
    return this.#content
      .filter((node) => Object.hasOwn(node, name))
      .map((node) => new XmlElement(name, node, this.file));
  }

  child(name: string): XmlElement | undefined {
    const [first, second] = this.children(name);
    if (second !== undefined) throw this.refusal(`has more than one <${name}>`, 'Keep one');
    return first;
  }

  /** Undefined if it is absent or blank, as is `text`. */
  attribute(name: string): string | undefined {
    return this.#decode(String(this.#attributes[`@${name}`] ?? '')).trim() || undefined;
  }

  get text(): string | undefined {
    const pieces = this.#content.map((node) => {
      const literal = (node['#cdata'] as Fields[] | undefined)?.[0]?.['#text'];
      return String(literal ?? this.#decode(String(node['#text'] ?? '')));
    });
    return pieces.join('').trim() || undefined;
  }

  #decode(text: string): string {
    return text.replace(/&([^;&]*);/g, (_, name: string) => {
      const code = /^#(\d+|x[\da-fA-F]+)$/.test(name) ? Number(`0${name.slice(1)}`) : 0;
      const character = code > 0 && code <= MAX_CODE_POINT ? String.fromCodePoint(code) : BUILT_IN_ENTITIES.get(name);
      if (character !== undefined) return character;
      throw this.refusal(`uses an entity in <${this.name}>, and entities are not expanded`, 'Write the text itself');
    });
  }
}

function declaredEncoding(text: string): string | undefined {
  const encoding = /^\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]{1,40})["']/.exec(text)?.[1];
  // A file that was saved again as UTF-8 keeps its old declaration, and a code page rarely looks like UTF-8.
  return isUtf8(Buffer.from(text, 'latin1')) || /^utf/i.test(encoding ?? '') ? undefined : encoding;
}

/** The root of a file, which must be `<rootName>` or one of `otherNames`. `what` names the kind of file. */
export async function readXml(
  path: string,
  what: string,
  rootName: string,
  ...otherNames: string[]
): Promise<XmlElement> {
  const file = `the ${what} ${path}`;
  const remedy = `Compare it with \`virsh ${rootName}-dumpxml\``;
  const malformed = (reason: string) =>
    new BlockgateError(
      Errno.EINVAL,
      `${file} is not valid XML: ${reason.replace(/\s+/g, ' ').replace(/\.$/, '')}`,
      remedy,
    );
  // Nothing may come before a declaration, but people put blank lines and comments there.
  const text = (await readTextFile(path, what, declaredEncoding)).replace(/<\?xml\s[^<>]*\?>/, (declaration) =>
    declaration.replace(/[^\n]/g, ''),
  );
  const verdict = XMLValidator.validate(text);
  if (verdict !== true) throw malformed(`line ${verdict.err.line}: ${verdict.err.msg}`);
  let nodes: Fields[];
  try {
    nodes = parser.parse(text);
  } catch (error) {
    throw malformed(messageOf(error));
  }
  const document = new XmlElement('document', { document: nodes }, file);
  const [root] = [rootName, ...otherNames].flatMap((name) => document.child(name) ?? []);
  if (root === undefined) throw document.refusal(`holds no <${rootName}>`, remedy);
  return root;
}
