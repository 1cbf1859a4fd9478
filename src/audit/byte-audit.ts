import { hex, mapKey } from '../base/bytes.ts';
import { at, mapAhead } from '../base/collections.ts';
import { asValue } from '../base/refusal.ts';
import type { Chunk } from '../formats/swarm/chunk.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import { NO_UPLOAD } from '../formats/swarm/stamp.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { decodeChunk } from '../projections/localstore/rows.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { LogAuditor } from './log-auditor.ts';
import type { Tally } from './tally.ts';

const SUSPECTS_MAX = 1000;
const READS_AHEAD = 2;

/**
 * Fetches a member's whole reserve from that member, and hashes it here. Returns how many chunks were sound.
 */
export async function auditMemberBytes(
  auditor: LogAuditor,
  localstore: Localstore,
  member: Member,
): Promise<number> {
  const { source, findings } = auditor;
  const hasher = await loadHasher();
  const suspects = new Map<string, Buffer>();
  let [sound, unsound] = [0, 0];
  const checked = mapAhead(localstore.reserve(), READS_AHEAD, async (page) => {
    const addresses = page.map(({ address }) => address);
    const answers = (await source.chunksOf?.(member.overlay, addresses)) ?? [];
    const hashed = await hasher.hash(answers.flatMap((answer) => (answer.type === 'Found' ? answer : [])));
    const found = new Set(hashed.map(({ address }) => mapKey(address)));
    return addresses.map((address) => ({ address, isSound: found.has(mapKey(address)) }));
  });
  for await (const page of checked) {
    auditor.step();
    for (const { address, isSound } of page) {
      if (isSound) sound++;
      else if (await isProvisional(localstore, address)) continue;
      else if (suspects.size < SUSPECTS_MAX) suspects.set(mapKey(address), address);
      else unsound++;
    }
  }
  if (suspects.size > 0)
    for await (const address of evictedSince(auditor, localstore.log)) suspects.delete(mapKey(address));
  const [example] = suspects.values();
  if (example) {
    const problem = `Chunks that this member holds are damaged or gone: ${suspects.size + unsound}, such as ${hex(example)}.`;
    findings.add(
      { log: localstore.log, index: (localstore.cursor?.size ?? 1) - 1, signer: member.signer },
      problem,
    );
  }
  return sound;
}

/** What only an unfinished upload holds may have been dropped since. */
async function isProvisional(localstore: Localstore, address: Buffer): Promise<boolean> {
  const [location] = await localstore.locate([address]);
  for (const stampRef of location ? decodeChunk(location.row, 0).stampRefs : []) {
    if (stampRef.uploadId.equals(NO_UPLOAD) || (await localstore.statusOf(stampRef)) === 'kept') return false;
  }
  return true;
}

/** The cluster has gone on meanwhile. Whether these evictions were allowed is for the next audit. */
async function* evictedSince(auditor: LogAuditor, log: string): AsyncGenerator<Buffer> {
  const end = (await auditor.source.manifest()).logs.find(({ name }) => name === log)?.messages ?? 0;
  for await (const { events } of entriesOf(auditor.source.log(log), auditor.endOf(log) ?? 0, end)) {
    for (const event of events) if (event.type === 'ChunksEvicted') yield* event.addresses;
  }
}

/**
 * Reads an export's chunks, which checks their checksums, and with `bytes` hashes them. Returns how many it
 * hashed.
 */
export async function auditExportedBytes(
  auditor: LogAuditor,
  frames: AsyncIterable<Chunk[]>,
  tally: Tally,
): Promise<number> {
  const hasher = await loadHasher();
  let [index, sound] = [0, 0];
  try {
    for await (const frame of frames) {
      auditor.options.signal?.throwIfAborted();
      const place = { log: 'chunks', index: index++ };
      const note = tally.noting('exported', place);
      for (const [number, { address }] of (auditor.options.bytes
        ? await hasher.hash(frame)
        : frame
      ).entries()) {
        const named = at(frame, number).address;
        if (address.equals(named)) sound += Number(Boolean(auditor.options.bytes));
        else auditor.findings.add(place, `The bytes of chunk ${hex(named)} do not hash to it.`);
        note(named);
      }
    }
  } catch (error) {
    auditor.findings.add({ log: 'chunks', index }, asValue(error).message);
  }
  return sound;
}
