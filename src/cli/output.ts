/** What commands print: tables for people, JSON for programs, and remarks on standard error. */

import type { Command } from 'commander';
import { printable, printableJson } from '../../gateway/printable.js';
import { writeStandardError } from '../log/standard-error.js';
import { formatSize } from '../text/units.js';

export interface JsonFlag {
  json?: boolean;
}

/** Undefined prints as a dash. */
export type Cell = string | number | boolean | undefined;

export interface Column<Row> {
  title: string;
  cell(row: Row): Cell;
  alignRight?: boolean;
}

export function withJsonOption(command: Command): Command {
  return command.option('--json', 'print JSON');
}

function cellText(cell: Cell): string {
  if (typeof cell === 'boolean') return cell ? 'yes' : 'no';
  return printable(String(cell ?? '-'));
}

function alignCells(lines: string[][], isRightAligned: (column: number) => boolean | undefined): string {
  const widths: number[] = [];
  for (const line of lines) {
    for (const [column, text] of line.entries()) widths[column] = Math.max(widths[column] ?? 0, text.length);
  }
  const pad = (text: string, column: number) =>
    text[isRightAligned(column) ? 'padStart' : 'padEnd'](widths[column] ?? 0);
  return lines.map((line) => line.map(pad).join('  ').trimEnd()).join('\n');
}

export function formatTable<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string {
  const titles = columns.map(({ title }) => title.toUpperCase());
  const body = rows.map((row) => columns.map((column) => cellText(column.cell(row))));
  return alignCells([titles, ...body], (column) => columns[column]?.alignRight);
}

/** One "label: value" line for each field that has a value. */
export function formatFields(fields: Record<string, Cell>): string {
  const known = Object.entries(fields).filter(([, value]) => value !== undefined);
  return alignCells(
    known.map(([label, value]) => [`${printable(label)}:`, cellText(value)]),
    () => false,
  );
}

export function sizeCell(bytes: number | undefined): Cell {
  return bytes === undefined ? undefined : formatSize(bytes);
}

export function sizeColumn<Row>(title: string, bytesOf: (row: Row) => number | undefined): Column<Row> {
  return { title, cell: (row) => sizeCell(bytesOf(row)), alignRight: true };
}

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** Says in one line what a command has done. */
export function announce(text: string): void {
  print(printable(text));
}

/** Prints `value` as JSON if the flags ask for that, and otherwise what `forPeople` makes. */
export function report({ json }: JsonFlag, value: unknown, forPeople: () => string): void {
  print(json ? printableJson(JSON.stringify(value, undefined, 2)) : forPeople());
}

/** Tells the user something that is not part of the command's result. */
export function remark(text: string): void {
  writeStandardError(`blockgate: ${printable(text)}\n`);
}
