import { keccak256, word } from '../../base/bytes.ts';
import { PERMISSIONS } from '../../events/commands.ts';
import { STREAM_SLOTS } from '../../formats/ethereum/contracts.ts';
import { showUserKey } from '../../formats/keys/key-types.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { detailsOf } from '../../rules/ledger/streams/commands.ts';
import {
  NEVER_EXPIRES,
  type PermissionReport,
  Registry,
  type StreamReport,
  streamNotFound,
} from '../../rules/ledger/streams/registry.ts';

export async function streamReportOf(ledger: Ledger, streamId: string): Promise<StreamReport | null> {
  const stream = await new Registry(ledger).stream(streamId);
  if (!stream) return null;
  const { generation, keyEpoch, encrypted, retainMs, ...settings } = stream;
  return {
    ...settings,
    ...(encrypted && { encrypted }),
    ...(retainMs !== null && { retainMs }),
    ...(await detailsOf(ledger, keccak256(Buffer.from(streamId)))),
  };
}

/** In order of creation. Those that are deleted keep their numbers, so a page may be short. */
export function listStreams(ledger: Ledger, from: number, limit: number): Promise<Listed<StreamReport>> {
  return listHistory(ledger, STREAM_SLOTS.streams, from, limit, async (idHash) =>
    streamReportOf(ledger, (await detailsOf(ledger, idHash)).streamId),
  );
}

export async function listPermissions(
  ledger: Ledger,
  streamId: string,
  from: number,
  limit: number,
): Promise<Listed<PermissionReport>> {
  const registry = new Registry(ledger);
  const stream = await registry.stream(streamId);
  if (!stream) throw streamNotFound(streamId);
  const show = (expiry: number): boolean | string =>
    expiry === 0 || expiry === NEVER_EXPIRES ? expiry > 0 : new Date(expiry * 1000).toISOString();
  return listHistory(ledger, STREAM_SLOTS.users(streamId), from, limit, async (userKey) => {
    const grants = await registry.grants(stream, userKey);
    if (PERMISSIONS.every((permission) => grants[permission] === 0)) return null;
    return {
      user: showUserKey(userKey),
      ...Object.fromEntries(PERMISSIONS.map((permission) => [permission, show(grants[permission])])),
    } as PermissionReport;
  });
}

type Listed<T> = { items: T[]; next: number | null };

async function listHistory<T>(
  ledger: Ledger,
  history: Buffer,
  from: number,
  limit: number,
  report: (item: Buffer) => Promise<T | null>,
): Promise<Listed<T>> {
  const registry = new Registry(ledger);
  const length = await registry.history(history).length();
  const items: T[] = [];
  for (let number = from; number < Math.min(length, from + limit); number++) {
    const item = await report(word(await registry.history(history).item(number)));
    if (item) items.push(item);
  }
  return { items, next: from + limit < length ? from + limit : null };
}
