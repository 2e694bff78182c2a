/** Where the data path reports. The control path decides what becomes of it; by default, nothing. */
export type LogLevel = 'debug' | 'info' | 'warn' | 'error';
export type LogFields = Record<string, string | string[] | number | boolean | undefined>;
export type LogSink = (level: LogLevel, message: string, fields?: LogFields) => void;

let sink: LogSink = () => {};

export function sendLogsTo(destination: LogSink): void {
  sink = destination;
}

export const log = {
  debug: (message: string, fields?: LogFields) => void sink('debug', message, fields),
  info: (message: string, fields?: LogFields) => void sink('info', message, fields),
  warn: (message: string, fields?: LogFields) => void sink('warn', message, fields),
  error: (message: string, fields?: LogFields) => void sink('error', message, fields),
};
