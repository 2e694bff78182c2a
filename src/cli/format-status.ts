import { printable } from '../../gateway/printable.js';
import type { DeviceStatus } from '../attach/device-status.js';
import type { GatewayStatus } from '../monitor/monitor.js';
import type { ClientReport, ExportReport } from '../monitor/report.js';
import { formatTable, sizeColumn } from './output.js';

function formatExports(exports: ExportReport[]): string {
  const count = (title: string, cell: (row: ExportReport) => number | string | undefined) => ({
    title,
    cell,
    alignRight: true,
  });
  return formatTable(exports, [
    { title: 'export', cell: ({ name }) => name },
    { title: 'state', cell: ({ state, stall, readOnly }) => `${stall ? 'stalled' : state}${readOnly ? ', ro' : ''}` },
    sizeColumn('size', ({ sizeBytes }) => sizeBytes),
    count('clients', ({ clients }) => clients),
    count('iops', ({ perSecond }) => perSecond.reads + perSecond.writes),
    sizeColumn('read/s', ({ perSecond }) => perSecond.readBytes),
    sizeColumn('written/s', ({ perSecond }) => perSecond.writtenBytes),
    count('hits', ({ cache: { hits, misses } }) =>
      hits + misses > 0 ? `${Math.floor((100 * hits) / (hits + misses))}%` : undefined,
    ),
    sizeColumn('dirty', ({ cache }) => cache.dirtyBytes),
    count('errors', ({ operations }) => Object.values(operations).reduce((sum, { errors }) => sum + errors, 0)),
    { title: 'source', cell: ({ source }) => source },
  ]);
}

function formatClients(clients: ClientReport[]): string {
  return formatTable(clients, [
    { title: 'client', cell: ({ address }) => address },
    { title: 'identity', cell: ({ identity }) => identity },
    { title: 'export', cell: (client) => client.export },
    { title: 'access', cell: ({ readOnly }) => (readOnly ? 'ro' : 'rw') },
    { title: 'tls', cell: ({ tls }) => tls },
    { title: 'since', cell: ({ connectedAt }) => connectedAt.replace(/\.\d+/, '') },
  ]);
}

export function formatStatus({ pid, listeners, health, pools, exports, clients }: GatewayStatus): string {
  const heading = [
    `Gateway ${pid} on ${listeners.join(', ')}: ${health.status}`,
    ...health.reasons.map(({ status, reason }) => `  ${status}: ${reason}`),
    ...pools.map(({ name, source }) => `Pool ${source}${name && ` as ${name}/`}`),
  ];
  const tables = [exports.length > 0 && formatExports(exports), clients.length > 0 && formatClients(clients)];
  return [heading.map(printable).join('\n'), ...tables.filter(Boolean)].join('\n\n');
}

export function formatDevices(devices: DeviceStatus[]): string {
  const table = formatTable(devices, [
    { title: 'device', cell: ({ device }) => device },
    { title: 'state', cell: ({ state, readOnly }) => `${state}${readOnly ? ', ro' : ''}` },
    sizeColumn('size', ({ sizeBytes }) => sizeBytes),
    { title: 'pid', cell: ({ pid }) => pid, alignRight: true },
    { title: 'reconnections', cell: ({ reconnections }) => reconnections, alignRight: true },
    { title: 'since', cell: ({ since }) => since?.replace(/\.\d+/, '') },
    { title: 'server', cell: ({ server, targets }) => server ?? (targets.join(' ') || undefined) },
  ]);
  const problems = devices.flatMap(({ device, problems }) => problems.map((each) => `  ${device} cannot use ${each}`));
  return [table, ...problems.map(printable)].join('\n');
}
