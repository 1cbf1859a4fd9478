import { orThrow } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import type { EntryContext } from '../../log/projection.ts';
import { changeableTag, checkNewTag } from '../../rules/stamps/tags.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { countUp, readCount, stampKeys, TAG_IDS_KEPT, TAG_RANGES_MAX, type Tag, tagRecord } from './rows.ts';

export async function applyTagEvent(
  rows: RowDraft,
  { time }: EntryContext,
  event: StampEvent<'TagCreated' | 'TagAdvanced' | 'TagDeleted'>,
): Promise<void> {
  const { uid } = event;
  if (event.type === 'TagCreated') {
    orThrow(checkNewTag(event, await readCount(rows, 'tags')));
    await countUp(rows, 'tags');
    return rows.set(
      stampKeys.tag(uid),
      encode(tagRecord, {
        uid,
        startedAt: time,
        reference: null,
        split: 0,
        seen: 0,
        unsynced: [],
        recentIds: [],
      }),
    );
  }
  const tag = orThrow(changeableTag(event, await readRow(rows, stampKeys.tag(uid), tagRecord)));
  if (event.type === 'TagDeleted') return rows.set(stampKeys.tag(uid), null);
  rows.set(
    stampKeys.tag(uid),
    encode(tagRecord, {
      ...tag,
      reference: event.reference ?? tag.reference,
      split: tag.split + event.split,
      seen: tag.seen + event.seen,
      unsynced: event.unsynced ? withRange(tag.unsynced, event.unsynced) : tag.unsynced,
      recentIds: [event.id, ...tag.recentIds].slice(0, TAG_IDS_KEPT),
    }),
  );
}

/** When there are too many, the oldest two of one node become one. They are the likeliest to be synced. */
function withRange(ranges: Tag['unsynced'], added: Tag['unsynced'][number]): Tag['unsynced'] {
  const all = [...ranges, added];
  const [one, other] = all.filter(({ node }) => node.equals(added.node));
  if (all.length <= TAG_RANGES_MAX || !one || !other) return all;
  const joined = {
    node: one.node,
    after: Math.min(one.after, other.after),
    last: Math.max(one.last, other.last),
    count: one.count + other.count,
  };
  return all.flatMap((range) => (range === one ? joined : range === other ? [] : range));
}
