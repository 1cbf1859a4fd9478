import { collect } from '../../base/collections.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { LISTED_MAX, OWNER_CHUNKS, PINS, TAGS } from '../../cluster/protocol/endpoints.ts';
import { decode } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { addresses } from '../../events/stamps.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import type { Proposal } from '../../log/log-runner.ts';
import {
  ownerChunkRecord,
  readCount,
  STAMP_SPACES,
  stampKeys,
  type Tag,
  tagRecord,
} from '../../projections/stamps/rows.ts';
import type { StampShard } from '../../projections/stamps/stamp-shard.ts';
import type { StampsDraft } from '../../projections/stamps/stamps-draft.ts';
import type { Row } from '../../storage/key-value.ts';
import { keyOf, numberBytes, readRow } from '../../storage/keys.ts';

/** The shards as the issuer's answers use them. Each is found by an id that falls into it. */
export interface ShardAccess {
  submit(id: Buffer, propose: Proposal<StampEvent, StampsDraft>): Promise<object>;
  latest(id: Buffer): Promise<StampShard>;
  latestOf(shard: number): Promise<StampShard>;
}

/** Keeps a reply of tags within the smallest `max_payload`. */
const TAG_BYTES_MAX = 200 * 1024;

export function pinEndpoints(messenger: Messenger, shards: ShardAccess): ServiceEndpoint[] {
  const rowsOf = async (space: number, start: Buffer, limit: number): Promise<Row[]> =>
    collect((await shards.latest(PIN_BATCH)).store.scan({ prefix: keyOf(space), start, limit }));
  return [
    messenger.answer(PINS.pin, async ({ uploadId, reference }) => {
      let isNew = true;
      await shards.submit(PIN_BATCH, async (draft) => {
        const existing = await draft.rows.get(stampKeys.pin(reference));
        isNew = existing?.equals(uploadId) ?? true;
        if (!existing) return { type: 'Pinned', uploadId, reference };
        return (await draft.upload(PIN_BATCH, uploadId))?.status === 'open'
          ? { type: 'UploadAbandoned', batchId: PIN_BATCH, uploadId }
          : null;
      });
      return { isNew };
    }),
    messenger.answer(PINS.unpin, async ({ reference }) => {
      // No append would prove that there is nothing to remove.
      await shards.latest(PIN_BATCH);
      return shards.submit(PIN_BATCH, async ({ rows }) => {
        const uploadId = await rows.get(stampKeys.pin(reference));
        return uploadId && { type: 'Unpinned', uploadId, reference };
      });
    }),
    messenger.answer(PINS.list, async ({ from, limit }) => ({
      pins: (await rowsOf(STAMP_SPACES.pin, from, limit)).map(({ key, value }) => ({
        reference: key.subarray(1),
        uploadId: value,
      })),
    })),
    messenger.answer(PINS.page, async ({ uploadId, page }) => ({
      addresses: await readRow(
        (await shards.latest(PIN_BATCH)).store,
        stampKeys.pinPage(uploadId, page),
        addresses,
      ),
    })),
    messenger.answer(PINS.removed, async ({ from }) => ({
      uploadIds: (await rowsOf(STAMP_SPACES.unpin, numberBytes(from), LISTED_MAX)).map(({ value }) => value),
    })),
  ];
}

export function tagEndpoints(messenger: Messenger, shards: ShardAccess): ServiceEndpoint[] {
  return [
    messenger.answer(TAGS.create, async () => {
      let uid = 0;
      await shards.submit(PIN_BATCH, async ({ rows }) => {
        uid = (await readCount(rows, 'tags')) + 1;
        return { type: 'TagCreated', uid };
      });
      return { uid };
    }),
    messenger.answer(TAGS.advance, (progress) =>
      shards.submit(PIN_BATCH, async ({ rows }) => {
        const tag = await readRow(rows, stampKeys.tag(progress.uid), tagRecord);
        return tag?.recentIds.some((id) => id.equals(progress.id))
          ? null
          : { type: 'TagAdvanced', ...progress };
      }),
    ),
    messenger.answer(TAGS.delete, ({ uid }) => shards.submit(PIN_BATCH, () => ({ type: 'TagDeleted', uid }))),
    messenger.answer(TAGS.list, async ({ from, offset, limit }) => {
      const tags: Tag[] = [];
      let [passed, bytes] = [0, 0];
      for await (const { value } of (await shards.latest(PIN_BATCH)).store.scan({
        prefix: keyOf(STAMP_SPACES.tag),
        start: numberBytes(from),
        limit: offset + limit,
      })) {
        if (passed++ < offset) continue;
        bytes += value.length;
        if (bytes > TAG_BYTES_MAX && tags.length > 0) return { tags, hasMore: true };
        tags.push(decode(tagRecord, value, 'tag'));
      }
      return { tags, hasMore: false };
    }),
  ];
}

export function ownerChunkEndpoints(messenger: Messenger, shards: ShardAccess): ServiceEndpoint[] {
  return [
    messenger.answer(OWNER_CHUNKS.write, (chunk) =>
      shards.submit(chunk.reference, () => ({ type: 'OwnerChunkWritten', ...chunk })),
    ),
    messenger.answer(OWNER_CHUNKS.read, async ({ addresses: wanted }) => {
      const { store } = await shards.latest(wanted[0] ?? PIN_BATCH);
      return {
        chunks: (await store.getMany(wanted.map(stampKeys.ownerChunk))).map(
          (value) => value && decode(ownerChunkRecord, value, 'row'),
        ),
      };
    }),
  ];
}
