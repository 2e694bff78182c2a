/** Checks a tree of settings, as the file or a program gives it, and says exactly where it is wrong. */
import { closest } from 'fastest-levenshtein';
import { type BlockgateError, messageOf } from '../../../native/errors.js';
import type { AccessRule } from '../../serve/gateway-config.js';
import {
  ALL_SETTINGS,
  EXPORT_SETTINGS,
  type ExportSettings,
  type Setting,
  type Settings,
  type SettingTable,
  type ValuesOf,
} from './settings.js';
import { checkedNetwork, invalid, parseSource, parseSwitch, parseText } from './values.js';

/** The keys and list positions that lead to a value. */
export type KeyPath = (string | number)[];

/** Where a tree came from. */
export interface Origin {
  /** What relative paths start from. */
  directory: string;
  /** How this origin writes a setting's name. */
  spell(key: string): string;
  /** The start of a message about a value, such as the file and the line. */
  locate(path: KeyPath): string;
}

export interface DeclaredExport {
  name: string;
  section: 'exports' | 'pools';
  /** As written, but for a relative path in it, which is made absolute. */
  source: string;
  /** The source as written, and what a relative path in it starts from. */
  written: { text: string; directory: string };
  settings: ExportSettings;
  /** The start of a message about it. */
  place: string;
}

export interface ConfigDocument {
  settings: Settings;
  /** Undefined if the document has neither section. */
  exports: DeclaredExport[] | undefined;
}

const SECTIONS = ['exports', 'pools'] as const;
const EXPORT_KEYS = { source: { parse: parseSource }, ...EXPORT_SETTINGS };
const RULE_KEYS = {
  networks: { parse: checkedNetwork, isList: true },
  identities: { parse: parseText, isList: true },
  readOnly: { parse: parseSwitch },
} as const;

const isMapping = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** One value of the tree, and the way to it. */
class Entry {
  constructor(
    private readonly origin: Origin,
    private readonly path: KeyPath,
    readonly value: unknown,
  ) {}

  get place(): string {
    return [this.origin.locate(this.path), this.path.join('.')].filter(Boolean).join(': ');
  }

  fault(cause: string, remedy?: string): BlockgateError {
    return invalid(`${this.place}: ${cause}`, remedy);
  }

  children(): Map<string, Entry> {
    const { value } = this;
    if (!isMapping(value)) throw this.fault('expected lines of "key: value"', 'Write {} for none');
    const children = new Map<string, Entry>();
    for (const [key, child] of value instanceof Map ? value : Object.entries(value)) {
      if (typeof key !== 'string') throw this.fault('a key must be plain text');
      if (child !== undefined) children.set(key, this.#child(key, child));
    }
    return children;
  }

  #child(key: string | number, value: unknown): Entry {
    return new Entry(this.origin, [...this.path, key], value);
  }

  /** Reads a mapping whose keys are those of `table`. The caller reads `otherKeys` itself. */
  settings<Table extends SettingTable>(table: Table, otherKeys: readonly string[] = []): ValuesOf<Table> {
    const { spell } = this.origin;
    const known = new Map(Object.entries(table).map(([key, setting]) => [spell(key), { key, setting }]));
    const values: Record<string, unknown> = {};
    for (const [written, child] of this.children()) {
      if (otherKeys.includes(written)) continue;
      const match = known.get(written);
      if (match === undefined) {
        const isMisplaced = Object.keys(ALL_SETTINGS).some((key) => spell(key) === written);
        const nearest = closest(written.toLowerCase(), [...known.keys(), ...otherKeys]);
        const hint = isMisplaced ? 'It does not belong at this level; the' : 'The';
        throw child.fault('unknown key', `${hint} nearest valid key is "${nearest}"`);
      }
      values[match.key] = match.setting.isList ? child.#list(match.setting) : child.scalar(match.setting);
    }
    return values as ValuesOf<Table>;
  }

  /** A single value stands for a list of one. */
  #list(setting: Setting): unknown[] {
    const items = Array.isArray(this.value) ? this.value.map((item, index) => this.#child(index, item)) : [this];
    const takesRules = setting === EXPORT_SETTINGS.allow;
    return items.map((item) => (takesRules && isMapping(item.value) ? item.#rule() : item.scalar(setting)));
  }

  #rule(): AccessRule {
    const rule = { readOnly: false, ...this.settings(RULE_KEYS) };
    if (rule.networks !== undefined || rule.identities !== undefined) return rule;
    // Most often a stray dash has split one rule in two, and this half would admit everybody.
    throw this.fault('a rule needs networks or identities', 'For everybody, list 0.0.0.0/0, ::/0 and unix');
  }

  scalar<Value>({ parse }: Setting<Value>): Value {
    if (this.value === null || this.value === '') throw this.fault('the value is missing');
    if (typeof this.value === 'object') throw this.fault('expected a single value', 'Put it in quotes if it is one');
    try {
      return parse(String(this.value), this.origin.directory);
    } catch (error) {
      throw this.fault(messageOf(error));
    }
  }
}

function readExport(section: DeclaredExport['section'], name: string, entry: Entry, directory: string): DeclaredExport {
  const { source, ...settings } = isMapping(entry.value)
    ? entry.settings(EXPORT_KEYS)
    : { source: entry.scalar(EXPORT_KEYS.source) };
  if (source === undefined) throw entry.fault('the key "source" is missing');
  const text = String(isMapping(entry.value) ? entry.children().get('source')?.value : entry.value);
  return { name, section, source, written: { text, directory }, settings, place: entry.place };
}

export function readDocument(tree: unknown, origin: Origin): ConfigDocument {
  const root = new Entry(origin, [], tree);
  const settings = root.settings(ALL_SETTINGS, SECTIONS);
  const children = root.children();
  const exports = SECTIONS.flatMap((section) =>
    [...(children.get(section)?.children() ?? [])].map(([name, entry]) =>
      readExport(section, name, entry, origin.directory),
    ),
  );
  return { settings, exports: SECTIONS.some((section) => children.has(section)) ? exports : undefined };
}
