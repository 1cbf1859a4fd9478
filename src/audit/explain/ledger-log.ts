import { hex, hex0x } from '../../base/bytes.ts';
import type { EntryHeader } from '../../log/entry.ts';
import { LEDGER } from '../../log/names.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import type { StampLogs } from './stamp-logs.ts';
import type { Trail } from './trail.ts';

/** The ids of the batches that have expired, and the overlays of the members that have left, in hex. */
export type LedgerFacts = { expired: Set<string>; gone: Set<string> };

/** Tells of the batches that paid for the file. An object has none, and so no `stamps`. */
export async function readLedger(trail: Trail, stamps: StampLogs | null): Promise<LedgerFacts> {
  const facts: LedgerFacts = { expired: new Set(), gone: new Set() };
  await trail.read(LEDGER, (header, event) => {
    if (event.type === 'BatchExpired') facts.expired.add(hex(event.batchId));
    if (event.type === 'MemberLeft') facts.gone.add(hex(event.overlay));
    for (const effect of event.type === 'CommandApplied' ? event.effects : [])
      if (effect.type === 'MemberRemoved') facts.gone.add(hex(effect.overlay));
    if (stamps) tellBatches(trail, stamps, header, event);
  });
  return facts;
}

function tellBatches(trail: Trail, stamps: StampLogs, header: EntryHeader, event: SkepEvent): void {
  if (event.type === 'BatchExpired' && stamps.batches.has(hex(event.batchId))) {
    stamps.end(event.batchId, 'expired', header.time);
    trail.say(header, `Batch ${hex(event.batchId)} expired.`);
  }
  if (event.type !== 'CommandApplied') return;
  for (const effect of event.effects) {
    if (!('batchId' in effect) || !stamps.batches.has(hex(effect.batchId))) continue;
    const [batch, sender] = [hex(effect.batchId), hex0x(event.sender)];
    if (effect.type === 'BatchToppedUp') trail.say(header, `${sender} topped up batch ${batch}.`);
    if (effect.type !== 'BatchCreated') continue;
    for (const upload of stamps.uploads) if (upload.batchId === batch) upload.owner = hex0x(effect.owner);
    trail.say(header, `${sender} bought batch ${batch} for ${hex0x(effect.owner)}.`);
  }
}
