/** A report in Prometheus's text format. */

import { type Metric, Registry } from 'prom-client';
import { LATENCY_BOUNDS_US, type OperationStats } from '../../gateway/export-stats.js';
import { printable } from '../../gateway/printable.js';
import { SEVERITIES, type Verdict } from './health.js';
import type { ExportReport, GatewayReport } from './report.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

interface Sample {
  value: number;
  labels?: Record<string, string>;
  metricName?: string;
}

type Family = [name: string, type: 'counter' | 'gauge' | 'histogram', help: string, samples: Sample[]];

const DURATION = 'blockgate_request_duration_seconds';

function histogramOf({ latencyCounts, latencySumMs, requests }: OperationStats): Sample[] {
  let soFar = 0;
  const buckets = latencyCounts.map((count, index) => {
    const boundUs = LATENCY_BOUNDS_US[index];
    soFar += count;
    return { metricName: `${DURATION}_bucket`, labels: { le: boundUs ? String(boundUs / 1e6) : '+Inf' }, value: soFar };
  });
  return [
    ...buckets,
    { metricName: `${DURATION}_sum`, value: latencySumMs / 1000 },
    { metricName: `${DURATION}_count`, value: requests },
  ];
}

/** The format has an escape of its own for a newline, and for no other control character. */
const labelOf = (name: string) => name.replace(/[^\n]+/g, printable);

function exportFamilies(exports: ExportReport[]): Family[] {
  const each = (measure: (served: ExportReport) => number | undefined): Sample[] =>
    exports.flatMap((served) => {
      const value = measure(served);
      return value === undefined ? [] : { labels: { export: labelOf(served.name) }, value };
    });
  const eachOperation = (samplesOf: (stats: OperationStats) => Sample[]) =>
    exports.flatMap(({ name, operations }) =>
      Object.entries(operations).flatMap(([operation, stats]) =>
        samplesOf(stats).map((sample) => ({
          ...sample,
          labels: { export: labelOf(name), operation, ...sample.labels },
        })),
      ),
    );
  const total = (field: 'requests' | 'bytes' | 'errors') => eachOperation((stats) => [{ value: stats[field] }]);
  const cache = (field: keyof ExportReport['cache']) => each((served) => served.cache[field]);
  const stall = (field: 'requests' | 'seconds') => each((served) => served.stall?.[field] ?? 0);
  const isUp = ({ state }: ExportReport) => Number(state === 'open' || state === 'idle');
  // Buckets are most of the output, and most exports never see most operations.
  const latencies = eachOperation((stats) => (stats.requests > 0 ? histogramOf(stats) : []));
  return [
    ['blockgate_requests_total', 'counter', 'Requests answered', total('requests')],
    ['blockgate_bytes_total', 'counter', 'Bytes covered by requests that succeeded', total('bytes')],
    ['blockgate_errors_total', 'counter', 'Requests answered with an error', total('errors')],
    [DURATION, 'histogram', 'From the arrival of a request to its answer', latencies],
    ['blockgate_cache_hits_total', 'counter', 'Reads that the object cache answered', cache('hits')],
    ['blockgate_cache_misses_total', 'counter', 'Reads that the object cache had to fetch for', cache('misses')],
    ['blockgate_cache_held_bytes', 'gauge', "The volume's share of the object cache", cache('heldBytes')],
    ['blockgate_cache_dirty_bytes', 'gauge', 'Answered writes that the backend does not have yet', cache('dirtyBytes')],
    ['blockgate_stalled_requests', 'gauge', 'Requests that have waited for 5 seconds or longer', stall('requests')],
    ['blockgate_stalled_seconds', 'gauge', 'How long the export has been stalled, or 0', stall('seconds')],
    ['blockgate_export_up', 'gauge', 'Whether the export can be used', each(isUp)],
    ['blockgate_export_size_bytes', 'gauge', 'The size of an open volume', each(({ sizeBytes }) => sizeBytes)],
    ['blockgate_export_connections', 'gauge', 'NBD connections to the export', each(({ clients }) => clients)],
  ];
}

function gatewayFamilies(report: GatewayReport, health: Verdict): Family[] {
  const { user, system } = process.cpuUsage();
  const one = (value: number) => [{ value }];
  return [
    ['blockgate_health', 'gauge', '0 is ok, 1 is warn and 2 is error', one(SEVERITIES.indexOf(health.status))],
    ['blockgate_connections', 'gauge', 'NBD connections, those shaking hands included', one(report.connections)],
    ['blockgate_cache_size_bytes', 'gauge', "The object cache's limit", one(report.cacheSizeBytes)],
    ['blockgate_log_lines_lost_total', 'counter', 'Lines that standard error did not take', one(report.lostLogLines)],
    ['process_cpu_seconds_total', 'counter', 'User and system CPU time', one((user + system) / 1e6)],
    ['process_resident_memory_bytes', 'gauge', 'Resident memory', one(process.memoryUsage.rss())],
    ['process_start_time_seconds', 'gauge', 'Since the Unix epoch', one(performance.timeOrigin / 1000)],
  ];
}

export function formatMetrics(report: GatewayReport, health: Verdict): Promise<string> {
  const registry = new Registry();
  for (const [name, type, help, values] of [...gatewayFamilies(report, health), ...exportFamilies(report.exports)]) {
    // The library's own classes count single observations, whereas these totals come ready-made.
    registry.registerMetric({ name, get: async () => ({ name, type, help, values }) } as unknown as Metric);
  }
  return registry.metrics();
}
