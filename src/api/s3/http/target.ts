import { quote } from '../../../base/refusal.ts';
import { S3Error } from './errors.ts';

// What a request's host, path and query name. Nothing in a key is normalised.

/** `path` is as it was sent. `bucket` and `key` are empty where the request names none. */
export type Target = { path: string; bucket: string; key: string; query: [name: string, value: string][] };

export function parseTarget(url: string, host: string, domains: readonly string[]): Target {
  const [path, written] = splitAt(url.replace(/^https?:\/\/[^/?]*/i, ''), '?');
  if (!path.startsWith('/'))
    throw new S3Error('InvalidURI', `The path ${quote(path)} must begin with a slash.`);
  const named = bucketInHost(host, domains);
  const [bucket, key] = named === null ? splitAt(path.slice(1), '/') : [named, path.slice(1)];
  if (bucket === '' && key !== '')
    throw new S3Error('InvalidURI', 'The path names a key but no bucket. Give it as /BUCKET/KEY.');
  return { path, bucket: percentDecoded(bucket), key: percentDecoded(key), query: parseQuery(written) };
}

export function parseQuery(written: string): Target['query'] {
  return written
    .split('&')
    .filter((pair) => pair !== '')
    .map((pair) => {
      const [name, value] = splitAt(pair.replaceAll('+', ' '), '=');
      return [percentDecoded(name), percentDecoded(value)];
    });
}

/** Null for a request in path style. */
function bucketInHost(host: string, domains: readonly string[]): string | null {
  const name = host.toLowerCase().replace(/\.?(:\d*)?$/, '');
  const [domain] = [...domains, 'localhost']
    .filter((each) => `.${name}`.endsWith(`.${each}`))
    .sort((one, other) => other.length - one.length);
  return domain === undefined || domain === name ? null : name.slice(0, -domain.length - 1);
}

/** At the first separator. Without one, the second half is empty. */
export function splitAt(text: string, separator: string): [string, string] {
  const place = text.indexOf(separator);
  return place < 0 ? [text, ''] : [text.slice(0, place), text.slice(place + separator.length)];
}

/** Takes Node's form of a request's text, which has a character for each byte. */
export function percentDecoded(written: string): string {
  try {
    return decodeURIComponent(written.replace(/[\x80-\xff]/g, escapeOf));
  } catch (cause) {
    throw new S3Error(
      'InvalidURI',
      `${quote(written)} is not percent-encoded UTF-8. Encode it so, with %25 for a percent sign.`,
      { cause },
    );
  }
}

/** As signatures have it: everything but letters, digits and `-._~` is escaped. */
export function percentEncoded(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, escapeOf);
}

export function encodedPath(text: string): string {
  return percentEncoded(text).replaceAll('%2F', '/');
}

function escapeOf(character: string): string {
  return `%${character.charCodeAt(0).toString(16).toUpperCase()}`;
}
