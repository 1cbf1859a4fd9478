/** The oldest server that an existing cluster can run on. */
export const SERVER_VERSION_MIN = '2.10';
/** Older servers can lose acknowledged messages, and whole streams, when they crash. */
export const CRASH_SAFE_VERSION_MIN = '2.10.23';

/** Takes any text with a version in it, such as "nats-server: v2.14.0". */
export function isSupportedServer(text: string): boolean {
  return isAtLeast(text, SERVER_VERSION_MIN);
}

/** Whether new logs may be created on this server. It takes the same text as `isSupportedServer`. */
export function isCrashSafeServer(text: string): boolean {
  return isAtLeast(text, CRASH_SAFE_VERSION_MIN);
}

/** What is wrong with a server that is not crash-safe, and the remedy. Null for any other. */
export function crashRiskOf(version: string): string | null {
  if (isCrashSafeServer(version)) return null;
  const problem = `The NATS server is version ${version}, which can lose acknowledged writes in a crash.`;
  return `${problem} Upgrade it to ${CRASH_SAFE_VERSION_MIN} or later.`;
}

/** A preview, such as 2.10.23-RC.1, comes before its release. */
function isAtLeast(text: string, least: string): boolean {
  const [, version = '0', preview] = /(\d+\.\d+(?:\.\d+)?)(-\w)?/.exec(text) ?? [];
  const order = version.localeCompare(least, 'en', { numeric: true });
  return order > 0 || (order === 0 && !preview);
}
