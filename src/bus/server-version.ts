export const SERVER_VERSION_MIN = '2.10';

/** Takes any text with a version in it, such as "nats-server: v2.14.0". */
export function isSupportedServer(text: string): boolean {
  const version = /\d+\.\d+/.exec(text)?.[0] ?? '0';
  return version.localeCompare(SERVER_VERSION_MIN, 'en', { numeric: true }) >= 0;
}
