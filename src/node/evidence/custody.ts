import { at, collect } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { openFile } from '../../formats/swarm/joiner.ts';
import type { Receipt } from '../../proofs/receipt-format.ts';
import { digestOfCustody } from '../../proofs/receipt-format.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { Services } from '../services.ts';

/** Reading all of a large file would make its receipt as costly as a download. */
const CHUNKS_SAMPLED = 32;

const PARTS_SAMPLED = 4;

/**
 * Looks for the file now, and signs what it finds. `event` is the encoded event that accepted it. For a multipart
 * object, `roots` are its parts, of which some are looked for, and the one with the fewest copies counts.
 */
export async function examineCustody(
  services: Services,
  event: Buffer,
  {
    reference,
    batchId,
    roots = [reference],
  }: { reference: Buffer; batchId: Buffer | null; roots?: Buffer[] },
): Promise<NonNullable<Receipt['custody']>> {
  const { ledger, nodeKey, messenger } = services;
  const step = Math.ceil(roots.length / PARTS_SAMPLED);
  const found = await Promise.all(
    roots
      .filter((_, index) => index % step === 0 || index === roots.length - 1)
      .map((root) => examineFile(services, root)),
  );
  const custody = {
    reference,
    time: messenger.bus.clock.now(),
    ...at(
      found.toSorted((one, other) => one.copies - other.copies),
      0,
    ),
    readable: found.every(({ readable }) => readable),
    batchExpired: batchId !== null && ((await ledger.batch(batchId))?.expired ?? true),
  };
  return { ...custody, signature: nodeKey.sign(digestOfCustody(ledger.genesis, event, custody)) };
}

async function examineFile(
  services: Services,
  reference: Buffer,
): Promise<{ copies: number; replicas: number; readable: boolean }> {
  const replicas = services.ledger.roster.placement.replicasOf(reference);
  const [readable, ...answers] = await Promise.all([
    isReadable(services, reference),
    ...replicas.map((member) => givesChunk(services, member, reference)),
  ]);
  return { copies: answers.filter(Boolean).length, replicas: replicas.length, readable };
}

async function givesChunk(
  { peers, retriever, hasher }: Services,
  { overlay }: Member,
  address: Buffer,
): Promise<boolean> {
  const reads = peers.isWorthAsking(overlay)
    ? await retriever.readFrom(overlay, [address]).catch(asValue)
    : [];
  const bodies = reads instanceof Refusal ? [] : reads.filter((read) => read !== 'absent');
  return (await hasher.hash(bodies)).some((chunk) => chunk.address.equals(address));
}

async function isReadable({ rebuilder }: Services, reference: Buffer): Promise<boolean> {
  const sample = async (): Promise<void> => {
    const file = await openFile(reference, rebuilder.fetcher());
    const step = Math.max(PAYLOAD_BYTES_MAX, Math.ceil(file.size / CHUNKS_SAMPLED));
    const offsets = Array.from({ length: Math.ceil(file.size / step) }, (_, number) => number * step);
    await Promise.all(
      [...offsets, Math.max(0, file.size - 1)].map((offset) => collect(file.read(offset, offset + 1))),
    );
  };
  const failure = await sample().catch(asValue);
  // Of an encrypted file, only the root can be found without the key.
  return !failure || failure.reason === 'invalid_file';
}
