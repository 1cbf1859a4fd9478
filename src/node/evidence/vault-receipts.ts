import { hex } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { VAULTS } from '../../cluster/protocol/vaults.ts';
import { encode } from '../../codec/codec.ts';
import type { Part } from '../../events/vaults.ts';
import { hashOfContent, partFiles, vaultLogName } from '../../events/vaults.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import type { ByteRange } from '../../proofs/file-range.ts';
import { partAt } from '../../proofs/multipart-subject.ts';
import type { Receipt } from '../../proofs/receipt-format.ts';
import { custodyWarningsOf } from '../../proofs/statement.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import type { EventPlace } from '../../rules/vaults/versions.ts';
import { recordsOf } from '../erasure/files.ts';
import type { Services } from '../services.ts';
import { filesOf, requireContent } from '../vaults/objects.ts';
import { latestDirectory } from '../vaults/vaults.ts';
import { examineCustody } from './custody.ts';
import type { IssuedReceipt, Prover, ReceiptRequest } from './event-proof.ts';
import { proveEvent } from './event-proof.ts';
import { provePart, withNodes } from './receipts.ts';

/** For a version with its latest lock, or if it was erased, for that. */
export async function objectReceipt(
  node: Prover,
  vault: Vault,
  {
    key,
    versionId,
    range,
    ...request
  }: ReceiptRequest & { key: string; versionId: string | null; range?: ByteRange | undefined },
): Promise<IssuedReceipt> {
  const { services } = node;
  const { version } = await services.issuers.askVault(vault, VAULTS.version, {
    key,
    versionId,
    erased: true,
    markers: false,
  });
  const { erasure, storedIn, lockedIn } = version;
  const prove = ({ entry: index, event }: EventPlace, later: EventPlace | null): Promise<IssuedReceipt> =>
    proveEvent(
      node,
      { log: vaultLogName(vault.shard), index, lockedIn: later },
      (_, place) => place === event,
      request,
    );
  const files = await filesOf(services, vault, version);
  const parts = version.partList && encode(partFiles, files);
  if (erasure) {
    const { receipt, warnings } = await prove(erasure.place, null);
    return withNodes(services, { ...receipt, parts }, warnings);
  }
  requireContent(vault, version);
  const part = range ? await proveRangeIn(services, files, range) : null;
  const { receipt, warnings } = await prove(storedIn, lockedIn);
  const custody = await examineCustody(services, receipt.event, {
    reference: hashOfContent(version),
    batchId: null,
    roots: files.map(({ reference }) => reference),
  });
  return withNodes(services, { ...receipt, range: part, custody, parts }, [
    ...warnings,
    ...custodyWarningsOf(custody),
  ]);
}

/** The range counts from the object's start, and its hashes are of the one part that it lies in. */
async function proveRangeIn(
  { rebuilder }: Services,
  files: readonly Part[],
  { start, end }: ByteRange,
): Promise<Receipt['range']> {
  const { file, offset, isLast } = partAt(files, start);
  if (file.wrappedKey)
    throw new Refusal(
      'not_built',
      'A receipt for part of an encrypted object would disclose its key. Ask for one of the whole.',
    );
  if (!isLast && end > offset + file.size)
    throw new Refusal(
      'not_built',
      `A receipt's range must lie in one part of a multipart object, and this part ends with byte ${offset + file.size - 1}. Ask for one receipt for each part, or for the whole.`,
    );
  const proved = (await provePart(
    file.reference,
    { start: start - offset, end: end - offset },
    rebuilder.fetcher(),
  )) as NonNullable<Receipt['range']>;
  return { ...proved, start, end: offset + proved.end };
}

/** For the latest erasure of a file that was stored or pinned by its reference, and has not been stored again. */
export async function erasureReceipt(
  node: Prover,
  reference: Buffer,
  request: ReceiptRequest,
): Promise<IssuedReceipt> {
  await latestDirectory(node.services, 'An erasure');
  const records = await recordsOf(node.services, reference);
  const [last] = records
    .flatMap(({ erased, log }) => (erased ? { ...erased, log } : []))
    .sort((one, other) => other.time - one.time);
  if (!last)
    throw new Refusal(
      'not_found',
      `No file is erased under the reference ${hex(reference)}. See "skep explain".`,
    );
  const isErasure = (event: SkepEvent): boolean =>
    (event.type === 'FileErased' || event.type === 'PinErased') && event.reference.equals(reference);
  const { receipt, warnings } = await proveEvent(node, last, isErasure, request);
  const remaining = records.some(({ erased }) => !erased)
    ? ['A batch still has this file, or has it again. Erase it once more.']
    : [];
  return withNodes(node.services, receipt, [...warnings, ...remaining]);
}
