import { destination, pino } from 'pino';
import pretty from 'pino-pretty';
import { type LogLevel, sendLogsTo } from '../gateway/log.js';

const STDERR = 2;

/** Logs to standard error: readable on a terminal, JSON otherwise. */
export function startLogging(level: LogLevel): void {
  const stream = process.stderr.isTTY
    ? pretty({
        destination: STDERR,
        sync: true,
        ignore: 'pid,hostname',
        singleLine: true,
        translateTime: 'SYS:HH:MM:ss',
      })
    : destination({ fd: STDERR, sync: true });
  const logger = pino({ level }, stream);
  sendLogsTo((severity, message, fields) => logger[severity](fields ?? {}, message));
}
