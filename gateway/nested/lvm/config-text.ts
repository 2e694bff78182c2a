/** The text format of LVM's metadata: `key = value`, `key = [value, ...]` and `name { ... }`. */
import { CorruptionError } from '../../layout/on-disk.js';

type Scalar = string | number;
type Value = Scalar | Scalar[] | Section;

const MAX_DEPTH = 16;

export function corruptMetadata(flaw: string): CorruptionError {
  return new CorruptionError('the LVM metadata', flaw, 'Repair a copy of the disk with pvck or vgcfgrestore');
}

/** Its getters throw unless the key is there with the right type. */
export class Section {
  readonly #values = new Map<string, Value>();

  constructor(readonly name: string) {}

  set(key: string, value: Value): void {
    if (this.#values.has(key)) throw this.flaw(key, 'twice');
    this.#values.set(key, value);
  }

  has(key: string): boolean {
    return this.#values.has(key);
  }

  get sections(): Section[] {
    return [...this.#values.values()].filter((value) => value instanceof Section);
  }

  section(key: string): Section {
    return this.#get(key, (value) => value instanceof Section);
  }

  text(key: string): string {
    return this.#get(key, (value) => typeof value === 'string');
  }

  list(key: string): Scalar[] {
    return this.#get(key, (value) => Array.isArray(value));
  }

  count(key: string, least = 0): number {
    return this.#get(key, (value): value is number => Number.isSafeInteger(value) && (value as number) >= least);
  }

  flaw(key: string, how = 'missing or invalid'): CorruptionError {
    return corruptMetadata(`${JSON.stringify(this.name)} has ${JSON.stringify(key)} ${how}`);
  }

  #get<Wanted extends Value>(key: string, isWanted: (value: Value) => value is Wanted): Wanted {
    const value = this.#values.get(key);
    if (value === undefined || !isWanted(value)) throw this.flaw(key);
    return value;
  }
}

class Tokens {
  readonly #pattern = /\s+|#.*|("[^"\\]*(?:\\[\s\S][^"\\]*){0,4096}"|[{}[\],=]|[^\s"#{}[\],=]+)|$/y;

  constructor(private readonly text: string) {}

  /** Empty at the end of the text. */
  next(): string {
    for (;;) {
      const [whole, token] = this.#pattern.exec(this.text) ?? [];
      if (whole === undefined) throw corruptMetadata('a string never ends');
      if (token !== undefined || whole === '') return whole;
    }
  }
}

function unexpected(token: string): CorruptionError {
  return corruptMetadata(token === '' ? 'it ends early' : `${JSON.stringify(token.slice(0, 40))} is out of place`);
}

function scalarOf(token: string): Scalar {
  if (token.startsWith('"')) return token.slice(1, -1).replace(/\\([\s\S])/g, '$1');
  if (!/^-?\d+(?:\.\d*)?$/.test(token)) throw unexpected(token);
  return Number(token);
}

function parseValue(tokens: Tokens): Value {
  const first = tokens.next();
  if (first !== '[') return scalarOf(first);
  const list: Scalar[] = [];
  for (let token = tokens.next(); token !== ']'; token = tokens.next()) if (token !== ',') list.push(scalarOf(token));
  return list;
}

function parseSection(tokens: Tokens, name: string, depth: number): Section {
  if (depth > MAX_DEPTH) throw corruptMetadata('its sections nest too deeply');
  const section = new Section(name);
  for (let key = tokens.next(); key !== (depth === 0 ? '' : '}'); key = tokens.next()) {
    // Section names become file names.
    if (!/^[\w+.-]{1,127}$/.test(key) || key === '.' || key === '..') throw unexpected(key);
    const operator = tokens.next();
    if (operator !== '{' && operator !== '=') throw unexpected(operator);
    section.set(key, operator === '{' ? parseSection(tokens, key, depth + 1) : parseValue(tokens));
  }
  return section;
}

export function parseConfigText(text: string): Section {
  return parseSection(new Tokens(text), 'the file', 0);
}
