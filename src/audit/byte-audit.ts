import { hex, mapKey } from '../base/bytes.ts';
import { at, mapAhead, memoized } from '../base/collections.ts';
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
import { uploadName } from '../rules/localstore/chunks.ts';
import type { LiveStamps } from './live-stamps.ts';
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
  liveStamps: LiveStamps;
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
  const drops = new LaterDrops(auditor, localstore.log);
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
      const missing = page.filter(({ isSound }) => !isSound).map(({ address }) => address);
      sound += page.length - missing.length;
      if (missing.length > 0) await drops.catchUp();
      for (const address of missing) {
        const owing = await owingUploads(localstore, address, checks);
        if (owing.length === 0 || drops.excuse(address, owing)) continue;
        if (suspects.size < SUSPECTS_MAX) suspects.set(mapKey(address), address);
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
  return { sound, evicted: [...evicted, ...drops.examples.values()] };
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

/** The uploads for which the member must have the chunk. What is unfinished, released or erased may be gone. */
async function owingUploads(
  localstore: Localstore,
  address: Buffer,
  { isAcknowledged, liveStamps }: ByteChecks,
): Promise<UploadKey[]> {
  const [location] = await localstore.locate([address]);
  const stampRefs = location
    ? decodeChunk(location.row, 0).stampRefs.map((stampRef) => ({ ...stampRef, address }))
    : [];
  const owing: UploadKey[] = [];
  for (const stampRef of await liveStamps.among(stampRefs))
    if (stampRef.uploadId.equals(NO_UPLOAD) || (await isAcknowledged(stampRef))) owing.push(stampRef);
  return owing;
}

/** The uploads that a member's log is said to have dropped since it was replayed, as when a version is removed. */
class LaterDrops {
  /** One chunk of each, for a second replay to confirm. */
  readonly examples = new Map<string, Buffer>();
  private readonly dropped = new Set<string>();
  private position: number;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly log: string,
  ) {
    this.position = auditor.endOf(log) ?? 0;
  }

  async catchUp(): Promise<void> {
    const end = await presentEndOf(this.auditor, this.log);
    for await (const { events } of entriesOf(this.auditor.source.log(this.log), this.position, end))
      for (const event of events) if (event.type === 'UploadDropped') this.dropped.add(uploadName(event));
    this.position = Math.max(this.position, end);
  }

  /** Whether all these uploads were dropped. */
  excuse(address: Buffer, uploads: readonly UploadKey[]): boolean {
    const names = uploads.map(uploadName);
    const isDropped = names.every((name) => this.dropped.has(name));
    if (isDropped) for (const name of names) memoized(this.examples, name, () => address);
    return isDropped;
  }
}

async function presentEndOf({ source }: LogAuditor, log: string): Promise<number> {
  return (await source.manifest()).logs.find(({ name }) => name === log)?.messages ?? 0;
}

/**
 * This is only a hint, which anyone could forge. A second replay decides whether the evictions are real and
 * allowed.
 */
async function* evictedSince(auditor: LogAuditor, log: string): AsyncGenerator<Buffer> {
  const end = await presentEndOf(auditor, log);
  for await (const { events } of entriesOf(auditor.source.log(log), auditor.endOf(log) ?? 0, end)) {
    for (const event of events) {
      if (event.type === 'ChunksEvicted' || event.type === 'ChunksErased') yield* event.addresses;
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
