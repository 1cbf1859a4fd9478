import { mapKey } from '../../../base/bytes.ts';
import { at, slices } from '../../../base/collections.ts';
import { nextTurn } from '../../../base/native/platform.ts';
import { isRefusal, Refusal } from '../../../base/refusal.ts';
import { uncompressedKey } from '../../keys/identity.ts';
import { ADDRESS_BYTES } from '../chunk.ts';
import type { FetchChunks } from '../joiner.ts';
import { GRANTEES_MAX } from './limits.ts';
import { PUBLIC_KEY_BYTES, parsePublicKey } from './public-keys.ts';
import { readSmallFile } from './small-files.ts';

// A grantee list is uncompressed public keys end to end, in an encrypted file.

export const LIST_REFERENCE_BYTES = 2 * ADDRESS_BYTES;

const KEYS_PER_TURN = 32;

/** Curve arithmetic for a full list takes up to seconds, so other requests get turns in between. */
export async function mapInTurns<In, Out>(keys: readonly In[], map: (key: In) => Out): Promise<Out[]> {
  const results: Out[] = [];
  for (const some of slices(keys, KEYS_PER_TURN)) {
    if (results.length > 0) await nextTurn();
    results.push(...some.map((key) => map(key)));
  }
  return results;
}

/** Reads the member `what` of a request's JSON. As in Bee, a missing member is an empty list. */
export async function parseGrantees(json: unknown, what: string): Promise<Buffer[]> {
  const texts = json ?? [];
  if (!Array.isArray(texts) || !texts.every((text): text is string => typeof text === 'string'))
    throw new Refusal('malformed', `Invalid "${what}": give an array of public keys in hexadecimal.`);
  requireFewGrantees(texts.length);
  return mapInTurns(texts, (text) => parsePublicKey(text, `key in "${what}"`));
}

/** Whatever is no list is "not found", as in Bee, since a wrong publisher and a wrong reference look alike. */
export async function loadGranteeList(reference: Buffer, fetch: FetchChunks): Promise<Buffer[]> {
  if (reference.length !== LIST_REFERENCE_BYTES) throw listNotFound();
  const bytes = await readSmallFile(reference, fetch, GRANTEES_MAX * PUBLIC_KEY_BYTES).catch((error) => {
    throw isRefusal(error, 'not_found', 'invalid_file') ? listNotFound() : error;
  });
  if (!bytes || bytes.length % PUBLIC_KEY_BYTES !== 0) throw listNotFound();
  const starts = Array.from({ length: bytes.length / PUBLIC_KEY_BYTES }, (_, row) => row * PUBLIC_KEY_BYTES);
  return mapInTurns(starts, (start) => {
    const key = uncompressedKey(bytes.subarray(start, start + PUBLIC_KEY_BYTES));
    if (!key) throw listNotFound();
    return key;
  });
}

/** In Bee's order: additions go to the end first, and then each removal moves the last key into its gap. */
export function changedList(
  before: readonly Buffer[],
  add: readonly Buffer[],
  revoke: readonly Buffer[],
): Buffer[] {
  const list: Buffer[] = [];
  const places = new Map<string, number>();
  for (const key of [...before, ...add])
    if (!places.has(mapKey(key))) places.set(mapKey(key), list.push(key) - 1);
  if (revoke.length > 0 && list.length === 0)
    throw new Refusal('malformed', 'The grantee list is empty, so nobody can be revoked from it.');
  for (const key of revoke) {
    const place = places.get(mapKey(key));
    if (place === undefined) continue;
    const last = at(list, list.length - 1);
    list[place] = last;
    list.pop();
    places.set(mapKey(last), place).delete(mapKey(key));
  }
  requireFewGrantees(list.length);
  return list;
}

function requireFewGrantees(count: number): void {
  if (count > GRANTEES_MAX)
    throw new Refusal('too_large', `A grantee list has at most ${GRANTEES_MAX} keys, not ${count}.`);
}

/** It names no address, because a deciphered one would give away the publisher's keystream. */
function listNotFound(): Refusal {
  return new Refusal(
    'not_found',
    'The grantee list was not found. Give the "ref" that /grantee answered with: only its publisher can ' +
      'read a list, and its batch may also have expired.',
  );
}
