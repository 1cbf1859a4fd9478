import { pause } from '../../base/native/platform.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { readObject } from '../../formats/ethereum/ethereum-json.ts';
import { PASS_LIFE_MS_MAX } from '../../formats/streams/reader-pass.ts';
import type { ApiClient } from '../api-client.ts';

const POLL_MS = 500;

/** A browser's WebSocket can send no token, so a page asks for one page of messages after another. */
export async function* pagesFrom(
  api: ApiClient,
  path: string,
  headers: Record<string, string>,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const url = new URL(path, api.base);
  const startedAt = performance.now();
  // The reader's pass in the headers does not last, and the subscription signs a new one for each call.
  while (!signal.aborted && performance.now() - startedAt < PASS_LIFE_MS_MAX / 6) {
    const page = await api.bodyOf(await api.send('GET', url.pathname + url.search, { headers }));
    yield page;
    const next = String(Number(readObject(parseJson(page, 'The page'), 'page').next));
    if (next === url.searchParams.get('from')) await pause(POLL_MS, signal);
    url.searchParams.set('from', next);
  }
}
