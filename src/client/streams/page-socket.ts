import { Refusal } from '../../base/refusal.ts';
import { type ApiClient, isHtml } from '../api-client.ts';
import { unreachable } from '../http-exchange.ts';
import { missingUpgrade } from '../proxy-answers.ts';
import { framesOf } from './frames.ts';

/** A node pings every five seconds. */
const SILENCE_MS_MAX = 15_000;
const PAGE_BYTES_MAX = 64 * 1024 * 1024;

/** The frames of one WebSocket. It ends by the signal, or else by throwing why it closed. */
export async function* pagesFrom(
  api: ApiClient,
  path: string,
  headers: Record<string, string>,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  // Imported here, because it may load a native helper.
  const { WebSocket } = await import('ws');
  const url = api.urlOf(path);
  const socket = new WebSocket(url, {
    headers: { ...headers, ...api.authorization },
    maxPayload: PAGE_BYTES_MAX,
  });
  const frames = framesOf(socket);
  let cause: Refusal | undefined;
  const drop = (): void => socket.terminate();
  const watchdog = setTimeout(() => {
    if (socket.isPaused) return void watchdog.refresh();
    const what =
      socket.readyState === WebSocket.CONNECTING
        ? 'the upgrade to a WebSocket got no answer'
        : 'it was silent';
    cause ??= unreachable(url, new Error(`${what} for ${SILENCE_MS_MAX / 1000} s`));
    drop();
  }, SILENCE_MS_MAX);
  socket.on('ping', () => watchdog.refresh());
  socket.on('error', (error) => {
    cause ??= unreachable(url, error);
  });
  socket.on('close', (code, why) => {
    const [, reason, message] = /^(\w+): (.*)$/s.exec(why.toString()) ?? [];
    if (code >= 4000 && message) cause ??= Refusal.revive(reason, message);
  });
  socket.on('unexpected-response', async (_, response) => {
    const { statusCode: status = 0 } = response;
    const isPlainAnswer = status === 426 || (status < 300 && !isHtml(response));
    cause = isPlainAnswer ? missingUpgrade(url.origin, status) : await api.refusalIn(response);
    drop();
  });
  signal.addEventListener('abort', drop);
  try {
    for await (const frame of signal.aborted ? [] : frames) {
      yield frame;
      watchdog.refresh();
    }
    if (!signal.aborted) throw cause ?? unreachable(url, new Error('the connection closed'));
  } finally {
    signal.removeEventListener('abort', drop);
    clearTimeout(watchdog);
    drop();
  }
}
