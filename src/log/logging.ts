import { createRequire } from 'node:module';
import { type Logger, pino } from 'pino';
import { type LogLevel, sendLogsTo } from '../../gateway/log.js';
import { printable, printableJson } from '../../gateway/printable.js';
import { queueStandardError, writeStandardError } from './standard-error.js';

let logger: Logger | undefined;

function terminalLayout(): (json: string) => string {
  // A service has no terminal, and is spared loading this.
  const { prettyFactory }: typeof import('pino-pretty') = createRequire(import.meta.url)('pino-pretty');
  const pretty = prettyFactory({ ignore: 'pid,hostname', singleLine: true, translateTime: 'SYS:HH:MM:ss' });
  return (json) => pretty(JSON.parse(json, (_key, value) => (typeof value === 'string' ? printable(value) : value)));
}

function createLogger(): Logger {
  const layOut = process.stderr.isTTY ? terminalLayout() : printableJson;
  const created = pino({}, { write: (json) => writeStandardError(layOut(json)) });
  queueStandardError((lostLines) =>
    created.error({ lostLines }, `${lostLines} lines of the log were lost, because standard error did not take them`),
  );
  return created;
}

/** Logs to standard error: readable on a terminal, JSON otherwise. A further call changes the level. */
export function startLogging(level: LogLevel): void {
  logger ??= createLogger();
  logger.level = level;
  sendLogsTo((severity, message, fields) => logger?.[severity](fields ?? {}, message));
}
