import { EMPTY, mapKey } from '../../base/bytes.ts';
import { at, groupBy, slices } from '../../base/collections.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { ReplyOf } from '../../cluster/protocol/endpoint.ts';
import { ISSUER, LISTED_MAX, PINS } from '../../cluster/protocol/endpoints.ts';
import { UPLOADS_PER_REQUEST_MAX, VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import { unwrapObjectKey } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { isVaultBatch, PIN_BATCH, shardOfVaultBatch } from '../../formats/swarm/stamp.ts';
import { isLasting, type StampRef } from '../../rules/localstore/chunks.ts';

// Which files a lost chunk may belong to. No index says so, but its stamps name an upload or at least a batch.

export type SuspectFileDeps = { issuers: Issuers; wallet: SigningKey };

/** Most uploads complete within this long of any of their stamps, and a further millisecond for each KiB. */
const UPLOAD_MS = 10_000;
const BYTES_PER_MS = 1024;
const NANOSECONDS_PER_MS = 1_000_000n;

/** The references of files that may have chunks with these stamps, the likeliest first. */
export async function* suspectFiles(
  deps: SuspectFileDeps,
  stampRefs: readonly StampRef[],
): AsyncGenerator<Buffer> {
  const groups = [...groupBy(stampRefs, ({ batchId }) => mapKey(batchId)).values()];
  for (const group of groups) {
    const { batchId } = at(group, 0);
    if (isVaultBatch(batchId)) yield* objectsOf(deps, group);
    else if (batchId.equals(PIN_BATCH)) yield* pinsOf(deps, group);
    else yield* filesOfBatch(deps, group, { areLikely: true });
  }
  // Files of one batch share the stamp of a chunk that they have in common, so any of them may have it.
  for (const group of groups)
    if (!isLasting(at(group, 0).batchId)) yield* filesOfBatch(deps, group, { areLikely: false });
}

function uploadsOf(stampRefs: readonly StampRef[]): Map<string, Buffer> {
  return new Map(stampRefs.map(({ uploadId }) => [mapKey(uploadId), uploadId]));
}

async function* objectsOf(
  { issuers, wallet }: SuspectFileDeps,
  stampRefs: readonly StampRef[],
): AsyncGenerator<Buffer> {
  const shard = shardOfVaultBatch(at(stampRefs, 0).batchId);
  for (const uploadIds of slices([...uploadsOf(stampRefs).values()], UPLOADS_PER_REQUEST_MAX)) {
    const { files } = await issuers.askVaults(VAULT_UPLOADS.files, { shard, uploadIds });
    for (const { reference, wrappedKey } of files)
      yield wrappedKey ? Buffer.concat([reference, unwrapObjectKey(wallet, wrappedKey)]) : reference;
  }
}

async function* pinsOf({ issuers }: SuspectFileDeps, stampRefs: readonly StampRef[]): AsyncGenerator<Buffer> {
  const uploads = uploadsOf(stampRefs);
  for (let from = EMPTY; uploads.size > 0; ) {
    const { pins } = await issuers.ask(PIN_BATCH, PINS.list, { from, limit: LISTED_MAX });
    for (const { reference, uploadId } of pins) if (uploads.delete(mapKey(uploadId))) yield reference;
    if (pins.length < LISTED_MAX) return;
    from = Buffer.concat([at(pins, LISTED_MAX - 1).reference, Buffer.of(0)]);
  }
}

/** The likely files are those that completed soon after one of the stamps was issued. */
async function* filesOfBatch(
  { issuers }: SuspectFileDeps,
  stampRefs: readonly StampRef[],
  { areLikely }: { areLikely: boolean },
): AsyncGenerator<Buffer> {
  const { batchId } = at(stampRefs, 0);
  const times = [...new Set(stampRefs.map(({ timestamp }) => Number(timestamp / NANOSECONDS_PER_MS)))];
  for (let from: Buffer | null = EMPTY; from; ) {
    const page: ReplyOf<typeof ISSUER.files> = await issuers.ask(batchId, ISSUER.files, { batchId, from });
    for (const { reference, size, time } of page.files) {
      const earliest = time - UPLOAD_MS - size / BYTES_PER_MS;
      if (times.some((stamped) => stamped >= earliest && stamped <= time) === areLikely) yield reference;
    }
    from = page.next;
  }
}
