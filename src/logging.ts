import { destination, type Logger, pino } from 'pino';
import pretty from 'pino-pretty';
import { type LogLevel, sendLogsTo } from '../gateway/log.js';

const STDERR = 2;
const MAX_UNWRITTEN_BYTES = 2 ** 20;

let logger: Logger | undefined;

function createLogger(): Logger {
  // A log that cannot be written, as on a full disk or a closed terminal, is no reason to stop serving.
  const stream = destination({ fd: STDERR, sync: true, maxLength: MAX_UNWRITTEN_BYTES }).on('error', () => {});
  const layout = { ignore: 'pid,hostname', singleLine: true, translateTime: 'SYS:HH:MM:ss' };
  return pino(process.stderr.isTTY ? pretty({ destination: stream, ...layout }) : stream);
}

/** Logs to standard error: readable on a terminal, JSON otherwise. A further call changes the level. */
export function startLogging(level: LogLevel): void {
  logger ??= createLogger();
  logger.level = level;
  sendLogsTo((severity, message, fields) => logger?.[severity](fields ?? {}, message));
}
