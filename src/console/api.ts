import { useEffect, useState } from 'preact/hooks';
import { Refusal } from '../base/refusal.ts';
import { proxyRefusal } from '../client/proxy-answers.ts';

const TOKEN_ITEM = 'skep-token';
const READ_TIMEOUT_MS = 8000;

/** It lasts as long as the tab. Uploaded pages have no origin, and cannot read it. */
export function rememberToken(token: string): void {
  sessionStorage.setItem(TOKEN_ITEM, token.trim());
}

export function hasToken(): boolean {
  return sessionStorage.getItem(TOKEN_ITEM) !== null;
}

type Call = { headers?: Record<string, string>; body?: Blob; onProgress?(fraction: number): void };

/**
 * Paths are relative, so that the console also works under a proxy's prefix. `fetch` tells no upload
 * progress.
 */
export function send(
  method: string,
  path: string,
  { headers, body, onProgress }: Call = {},
): Promise<string> {
  const key = document.querySelector<HTMLMetaElement>('meta[name=skep-console]')?.content ?? '';
  const token = sessionStorage.getItem(TOKEN_ITEM);
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(method, path);
    request.timeout = method === 'GET' ? READ_TIMEOUT_MS : 0;
    const all = { 'skep-console': key, ...(token ? { authorization: `Bearer ${token}` } : {}), ...headers };
    for (const [name, value] of Object.entries(all)) request.setRequestHeader(name, value);
    if (onProgress) request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    request.onloadend = () =>
      request.status >= 200 && request.status < 300
        ? resolve(request.responseText)
        : reject(refusalIn(request));
    request.send(body);
  });
}

export async function call<T>(method: string, path: string, options?: Call): Promise<T> {
  return JSON.parse(await send(method, path, options));
}

function refusalIn({ responseText, status }: XMLHttpRequest): Refusal {
  try {
    const { reason, message } = JSON.parse(responseText);
    return Refusal.revive(reason, String(message));
  } catch {
    if (status === 0) return new Refusal('no_answer', 'The node does not answer.');
    return proxyRefusal(location.origin, { status });
  }
}

/** The last good answer stays while there is a failure. */
export type Polled<T> = { data: T | null; failure: Refusal | null };

export function usePolled<T>(
  load: (before: T | null) => Promise<T>,
  everyMs: number,
  key: unknown = null,
): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({ data: null, failure: null });
  useEffect(() => {
    let [isWanted, timer] = [true, 0];
    const poll = async (before: T | null): Promise<void> => {
      const next = await load(before).then(
        (data) => ({ data, failure: null }),
        (failure: Refusal) => ({ data: before, failure }),
      );
      if (!isWanted) return;
      setPolled(next);
      timer = window.setTimeout(() => poll(next.data), everyMs);
    };
    void poll(null);
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [key]);
  return polled;
}
