import { hex, mapKey } from '../base/bytes.ts';
import { at, mapAhead } from '../base/collections.ts';
import { asValue } from '../base/refusal.ts';
import { possessionDigest } from '../events/sync-statements.ts';
import { isSignedBy } from '../formats/keys/identity.ts';
import type { Chunk, Hasher } from '../formats/swarm/chunk.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import { NO_UPLOAD } from '../formats/swarm/stamp.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { Localstore, UploadKey } from '../projections/localstore/localstore.ts';
import { decodeChunk } from '../projections/localstore/rows.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { LogAuditor } from './log-auditor.ts';
import type { AuditSource } from './manifest.ts';
import type { Tally } from './tally.ts';

const SUSPECTS_MAX = 1000;
const READS_AHEAD = 2;

/** `evicted` are missing chunks that the member's log is said to have evicted since it was replayed. */
export type MemberBytes = { sound: number; evicted: Buffer[] };

/** `challenge` is null where members sign none. `isAcknowledged` tells whether an upload has completed. */
export type ByteChecks = {
  genesis: Buffer;
  challenge: Buffer | null;
  isAcknowledged(upload: UploadKey): Promise<boolean>;
};

/** Fetches a member's whole reserve from that member, and hashes it here. */
export async function auditMemberBytes(
  auditor: LogAuditor,
  localstore: Localstore,
  member: Member,
  checks: ByteChecks,
): Promise<MemberBytes> {
  const place = { log: localstore.log, index: (localstore.cursor?.size ?? 1) - 1 };
  const hasher = await loadHasher();
  const suspects = new Map<string, Buffer>();
  let [sound, unsound] = [0, 0];
  const checked = mapAhead(localstore.reserve(), READS_AHEAD, async (page) => {
    const addresses = page.map(({ address }) => address);
    const found =
      addresses.length > 0
        ? await soundAmong(auditor.source, member, addresses, { ...checks, hasher })
        : new Set();
    return addresses.map((address) => ({ address, isSound: found.has(mapKey(address)) }));
  });
  try {
    for await (const page of checked) {
      auditor.step();
      for (const { address, isSound } of page) {
        if (isSound) sound++;
        else if (await isProvisional(localstore, address, checks)) continue;
        else if (suspects.size < SUSPECTS_MAX) suspects.set(mapKey(address), address);
        else unsound++;
      }
    }
  } catch (error) {
    auditor.findings.add(place, `This member's bytes could not be checked. ${asValue(error).message}`);
    return { sound, evicted: [] };
  }
  const evicted: Buffer[] = [];
  if (suspects.size > 0)
    for await (const address of evictedSince(auditor, localstore.log))
      if (suspects.delete(mapKey(address))) evicted.push(address);
  const example = [...suspects.values(), ...(unsound > 0 ? evicted : [])][0];
  if (example)
    auditor.findings.add(
      { ...place, signer: member.signer },
      damagedChunks(suspects.size + unsound, example),
    );
  return { sound, evicted };
}

export function damagedChunks(count: number, example: Buffer): string {
  return `Chunks that this member holds are damaged or gone: ${count}, such as ${hex(example)}.`;
}

/**
 * Anyone on the way could supply good bytes from another copy, so the member must also sign that it has read
 * them.
 */
async function soundAmong(
  source: AuditSource,
  member: Member,
  addresses: Buffer[],
  { genesis, challenge, hasher }: ByteChecks & { hasher: Hasher },
): Promise<Set<string>> {
  const [answers = [], signed] = await Promise.all([
    source.chunksOf?.(member.overlay, addresses),
    challenge && source.possessionOf?.(member.overlay, challenge, addresses),
  ]);
  const hashed = await hasher.hash(answers.flatMap((answer) => (answer.type === 'Found' ? answer : [])));
  const found = new Set(hashed.map(({ address }) => mapKey(address)));
  if (!challenge || !signed) return found;
  const vouched = signed.sound.flatMap((index) => addresses[index] ?? []);
  if (!isSignedBy(member.signer, possessionDigest(genesis, challenge, vouched), signed.signature))
    throw badProof('the member did not sign that it has these chunks');
  return new Set(vouched.map(mapKey).filter((key) => found.has(key)));
}

/** What only an unfinished upload holds may have been dropped since. */
async function isProvisional(
  localstore: Localstore,
  address: Buffer,
  { isAcknowledged }: ByteChecks,
): Promise<boolean> {
  const [location] = await localstore.locate([address]);
  for (const stampRef of location ? decodeChunk(location.row, 0).stampRefs : [])
    if (stampRef.uploadId.equals(NO_UPLOAD) || (await isAcknowledged(stampRef))) return false;
  return true;
}

/**
 * This is only a hint, which anyone could forge. A second replay decides whether the evictions are real and
 * allowed.
 */
async function* evictedSince(auditor: LogAuditor, log: string): AsyncGenerator<Buffer> {
  const end = (await auditor.source.manifest()).logs.find(({ name }) => name === log)?.messages ?? 0;
  for await (const { events } of entriesOf(auditor.source.log(log), auditor.endOf(log) ?? 0, end)) {
    for (const event of events) {
      if (event.type === 'ChunksEvicted') yield* event.addresses;
      if (event.type === 'ChunksSynced' && event.handedOver)
        yield* event.stampRefs.map(({ address }) => address);
    }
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
