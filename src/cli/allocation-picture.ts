import type { Range } from '../../gateway/device.js';
import { splitRange } from '../../gateway/layout/split-range.js';
import { alignUp, PAGE_BYTES } from '../../native/memory.js';
import { formatSize } from '../text/units.js';

const CELLS_PER_ROW = 64;
const MAX_ROWS = 16;

function shadeOf(dataShare: number): string {
  if (dataShare === 0) return '·';
  if (dataShare === 1) return '█';
  return dataShare < 0.5 ? '░' : '▓';
}

/** Draws where a disk holds data. However little a cell holds, it never looks like a hole. */
export function drawAllocation(ranges: readonly Range[], sizeBytes: number): string {
  const cellBytes = Math.max(PAGE_BYTES, 2 ** Math.ceil(Math.log2(sizeBytes / (CELLS_PER_ROW * MAX_ROWS))));
  const dataBytes = new Array<number>(alignUp(sizeBytes, cellBytes) / cellBytes).fill(0);
  for (const range of ranges) {
    for (const { offset, length } of splitRange(range, cellBytes)) {
      const cell = Math.floor(offset / cellBytes);
      dataBytes[cell] = (dataBytes[cell] ?? 0) + length;
    }
  }
  const cells = dataBytes.map((bytes, cell) => shadeOf(bytes / Math.min(cellBytes, sizeBytes - cell * cellBytes)));
  const rows: string[] = [];
  for (let first = 0; first < cells.length; first += CELLS_PER_ROW) {
    rows.push(`${formatSize(first * cellBytes).padStart(10)}  ${cells.slice(first, first + CELLS_PER_ROW).join('')}`);
  }
  return [...rows, `Each cell is ${formatSize(cellBytes)}: █ data, ▓ half or more, ░ some, · hole`].join('\n');
}
