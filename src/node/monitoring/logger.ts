import { type Logger, pino } from 'pino';
import { printable } from '../../base/refusal.ts';
import type { Config } from '../config/options.ts';

/** On standard error. */
export async function createLogger({ logLevel, logFormat }: Config): Promise<Logger> {
  const options = { level: logLevel, base: null };
  if ((logFormat ?? (process.stderr.isTTY ? 'text' : 'json')) === 'json') {
    const named = {
      ...options,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level: string) => ({ level }) },
    };
    return pino(named, pino.destination({ fd: 2, sync: true }));
  }
  const { default: pretty } = await import('pino-pretty');
  return pino(
    options,
    pretty({
      destination: 2,
      sync: true,
      colorize: Boolean(process.stderr.isTTY) && !process.env.NO_COLOR,
      translateTime: 'SYS:HH:MM:ss',
      messageFormat: (line, key) => printable(String(line[key] ?? '')),
    }),
  );
}
