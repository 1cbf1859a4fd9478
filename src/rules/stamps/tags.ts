import { Refusal } from '../../base/refusal.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { ruleBroken } from '../ledger/state.ts';

export function tagNotFound(uid: number): Refusal {
  return new Refusal('not_found', `Tag not found: there is no tag ${uid}. Make one with POST /tags.`);
}

/** `count` is how many tags have been made so far. */
export function checkNewTag({ uid }: StampEvent<'TagCreated'>, count: number): Refusal | null {
  return uid === count + 1 ? null : ruleBroken('tags are numbered in turn');
}

/** Returns the tag that the event may change. */
export function changeableTag<Tag>(
  event: StampEvent<'TagAdvanced' | 'TagDeleted'>,
  tag: Tag | null,
): Tag | Refusal {
  if (!tag) return tagNotFound(event.uid);
  const isOvercounted =
    event.type === 'TagAdvanced' && event.seen + (event.unsynced?.count ?? 0) > event.split;
  return isOvercounted ? ruleBroken('a tag counts more chunks than were split') : tag;
}
