import { hex, mapKey, ZERO_HASH } from '../../base/bytes.ts';
import { at, groupBy } from '../../base/collections.ts';
import { asValue } from '../../base/refusal.ts';
import { TAGS } from '../../cluster/protocol/endpoints.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import type { Tag } from '../../projections/stamps/rows.ts';
import { tagNotFound } from '../../rules/stamps/tags.ts';
import type { Services } from '../services.ts';

/** As in Bee, an upload has reached its replicas once `seen + synced` equals `split`. */
export type TagReport = {
  uid: number;
  startedAt: string;
  address: string;
  split: number;
  seen: number;
  stored: number;
  sent: number;
  synced: number;
};

export async function listTags({ issuers }: Services, offset: number, limit: number): Promise<Tag[]> {
  const tags: Tag[] = [];
  for (let request = { from: 0, offset, limit }; ; ) {
    const page = await issuers.ask(PIN_BATCH, TAGS.list, request);
    tags.push(...page.tags);
    if (!page.hasMore) return tags;
    request = { from: at(tags, tags.length - 1).uid + 1, offset: 0, limit: limit - tags.length };
  }
}

export async function findTag({ issuers }: Services, uid: number): Promise<Tag> {
  const {
    tags: [tag],
  } = await issuers.ask(PIN_BATCH, TAGS.list, { from: uid, offset: 0, limit: 1 });
  if (tag?.uid !== uid) throw tagNotFound(uid);
  return tag;
}

/** What a deferred upload still has to push is asked of its node, so it is true across restarts too. */
export async function reportOf(
  { peers, ledger }: Services,
  { uid, startedAt, reference, split, seen, unsynced }: Tag,
): Promise<TagReport> {
  let waiting = 0;
  for (const ranges of groupBy(unsynced, ({ node }) => mapKey(node)).values()) {
    const { node } = at(ranges, 0);
    // A member leaves only once it has handed everything over.
    if (ledger.roster.all.some(({ overlay, status }) => status === 'left' && overlay.equals(node))) continue;
    const reply = peers.isWorthAsking(node)
      ? await peers.ask(node, SYNCER.unsynced, { ranges }).catch(asValue)
      : null;
    const counts = reply && 'counts' in reply ? reply.counts : ranges.map(({ count }) => count);
    waiting += counts.reduce((sum, count) => sum + count, 0);
  }
  const stored = split - seen;
  return {
    uid,
    startedAt: new Date(startedAt).toISOString(),
    address: hex(reference ?? ZERO_HASH),
    split,
    seen,
    stored,
    sent: stored - waiting,
    synced: stored - waiting,
  };
}
