import { EMPTY } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { decode, encode } from '../../codec/codec.ts';
import type { NodeEvent, Place } from '../../events/localstore.ts';
import { addresses as addressList } from '../../events/stamps.ts';
import { areaContains } from '../../formats/swarm/overlay.ts';
import type { Postage } from '../../formats/swarm/stamp.ts';
import { NO_UPLOAD, runsOf } from '../../formats/swarm/stamp.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import {
  isCovered,
  placed,
  released,
  type UploadStatus,
  withStampRef,
} from '../../rules/localstore/chunks.ts';
import {
  checkArrival,
  checkClearing,
  checkPlaces,
  decideRelease,
  decideUploadStatus,
} from '../../rules/localstore/stamp-references.ts';
import { checkPostage } from '../../rules/stamps/postage.ts';
import { evictErased } from './erasure-events.ts';
import { forgetOverwrites, settleOverwrites } from './overwrites.ts';
import { localKeys, readUploadStatus, readUploadStatuses, uploadStatusRecord, voidedAmong } from './rows.ts';
import type { Workspace } from './workspace.ts';

// How chunks enter the reserve and leave it. Each function runs all its checks before its first change.

export async function storeChunks(
  space: Workspace,
  { postage, places, deferred }: NodeEvent<'ChunksStored'>,
): Promise<void> {
  const { source } = space;
  const { batchId, uploadId, slots } = postage;
  const batch = (await space.batch(batchId)) as Batch;
  orThrow(checkPostage(postage, batch));
  await loadPlaces(
    space,
    slots.map(({ address }) => address),
    places,
  );
  if (!uploadId.equals(NO_UPLOAD)) orThrow(checkArrival(await readUploadStatus(source, batchId, uploadId)));

  const runs = runsOf(postage);
  if (runs.length > 1)
    await source.getMany(
      runs.flatMap((run) => [
        localKeys.uploadStatus(batchId, run.uploadId),
        localKeys.openUpload(batchId, run.uploadId),
      ]),
    );
  let end = 0;
  for (const run of runs) {
    end += run.slots.length;
    await storeRun(space, run, places.slice(end - run.slots.length, end), {
      immutable: batch.immutable,
      deferred,
    });
  }
}

/** A chunk whose stamp is void, or whose upload was dropped, gets no stamp reference. The others still arrive. */
async function storeRun(
  space: Workspace,
  run: Postage,
  places: readonly Place[],
  { immutable, deferred }: { immutable: boolean; deferred: boolean },
): Promise<void> {
  const { chunks, totals, source, rows } = space;
  const { batchId, uploadId, slots } = run;
  const status = uploadId.equals(NO_UPLOAD) ? 'kept' : await readUploadStatus(source, batchId, uploadId);
  const isVoid = status === 'dropped' ? slots.map(() => true) : await voidedAmong(source, batchId, slots);
  const statusOf = await readUploadStatuses(
    source,
    batchId,
    slots.map(({ address }) => chunks.get(address)),
  );

  if (status === null) await setUploadStatus(space, batchId, uploadId, 'open');
  const signature = run.form === 'bee' ? run.signature : null;
  const terms = { immutable, rulesVersion: space.rulesVersion };
  const held: Buffer[] = [];
  const cursors = [...totals.binCursors];
  slots.forEach(({ address, position, timestamp }, index) => {
    chunks.update(address, (before) => {
      const chunk = placed(before, at(places, index));
      if (isVoid?.[index]) return before ? chunk : { ...chunk, accessTick: chunks.nextTick() };
      if (before && isCovered(before, { batchId, uploadId, timestamp }, terms, statusOf)) return chunk;
      held.push(address);
      const pushId = deferred || !areaContains(totals.area, address) ? chunks.nextTick() : 0;
      const pullId = chunks.nextPullId(address);
      return withStampRef(chunk, { batchId, uploadId, position, timestamp, signature, pullId, pushId });
    });
  });
  if (isVoid)
    await evictErased(
      space,
      slots.map(({ address }) => address),
    );
  space.arrivals.push({ postage: run, before: cursors, after: [...totals.binCursors] });
  if (!immutable) await settleOverwrites(space, run);
  if (held.length > 0)
    rows.replace(
      localKeys.stampRefPage(batchId, uploadId, chunks.nextTick()),
      null,
      encode(addressList, held),
    );
}

/** Loads the chunks, and checks that each gets one free slot of its own. */
export async function loadPlaces(
  { chunks }: Workspace,
  addresses: readonly Buffer[],
  places: readonly Place[],
): Promise<void> {
  const slots = places.map(({ slot }) => slot);
  await chunks.load(addresses, slots);
  orThrow(checkPlaces(addresses, places, (slot) => chunks.isSlotTaken(slot)));
}

export async function settleUpload(
  space: Workspace,
  event: NodeEvent<'UploadKept' | 'UploadDropped'>,
): Promise<void> {
  const { batchId, uploadId } = event;
  const status = orThrow(decideUploadStatus(event, await readUploadStatus(space.source, batchId, uploadId)));
  await setUploadStatus(space, batchId, uploadId, status);
}

export async function clearUpload(
  { source, rows }: Workspace,
  { batchId, uploadId }: NodeEvent<'UploadCleared'>,
): Promise<void> {
  orThrow(checkClearing(await readUploadStatus(source, batchId, uploadId)));
  await rows.put(localKeys.openUpload(batchId, uploadId), null);
}

export async function releaseStampRefs(space: Workspace, event: NodeEvent<'HoldsReleased'>): Promise<void> {
  const { chunks, source, rows } = space;
  const key = localKeys.stampRefPage(event.batchId, event.uploadId, event.page);
  const batch = await space.batch(event.batchId);
  const status = await readUploadStatus(source, event.batchId, event.uploadId);
  const { page, unwanted } = orThrow(decideRelease(event, { page: await source.get(key), status, batch }));
  const addresses = decode(addressList, page, 'page');
  await chunks.load(addresses);

  if (batch?.expired && !batch.immutable) await forgetOverwrites(space, event.batchId, addresses);
  const nextTick = (): number => chunks.nextTick();
  for (const address of addresses)
    chunks.update(address, (chunk) => chunk && released(chunk, event, { unwanted, nextTick }));
  rows.replace(key, page, null);
  await evictErased(space, addresses);
}

async function setUploadStatus(
  { rows }: Workspace,
  batchId: Buffer,
  uploadId: Buffer,
  status: UploadStatus,
): Promise<void> {
  await rows.put(localKeys.uploadStatus(batchId, uploadId), encode(uploadStatusRecord, status));
  await rows.put(localKeys.openUpload(batchId, uploadId), status === 'kept' ? null : EMPTY);
}
