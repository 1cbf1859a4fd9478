import { hex } from '../../base/bytes.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { ADDRESS_BYTES, addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import type { ByteRange } from '../../proofs/file-range.ts';
import { formatReceipt } from '../../proofs/receipt-format.ts';
import type { Proofs, ReceiptOptions } from '../proofs.ts';
import { isForRange, otherReceipt, rangeQuery, wouldDiscloseKey } from '../proofs.ts';
import { objectPath, type VaultRoutes, vaultPath, versionQuery } from './routes.ts';

export type ObjectReceiptOptions = ReceiptOptions & {
  /** By default the current version. */
  versionId?: string | undefined;
  /** Only these bytes, from `start` up to, and without, `end`. */
  range?: ByteRange | undefined;
  /** Refuse unless it is erased. Without this, an erased object gives its erasure's receipt with a warning. */
  erasure?: boolean | undefined;
  /** @internal The versions that an erasure has reported. One that the receipt leaves out gets a warning. */
  erasedVersionIds?: string[] | undefined;
};

/** Fetches an object's receipt, verifies it, and checks that it is for what was asked. */
export async function objectReceipt(
  routes: VaultRoutes,
  proofs: Proofs,
  { vault, key }: { vault: string; key: string },
  options: ObjectReceiptOptions,
): Promise<string> {
  const { range, erasure, onWarning } = options;
  const query = versionQuery(key, options.versionId);
  const isAsked = (versionId: string | null | undefined): boolean =>
    query.versionId === undefined || versionId === query.versionId;
  const { receipt, statement } = await routes.asking(() =>
    proofs.receipt(`${vaultPath(vault)}/receipt`, { ...query, range: rangeQuery(range) }, {}, options),
  );
  if (statement.kind === 'message' || statement.vault !== vault || statement.key !== key)
    throw otherReceipt();

  if (statement.kind === 'erasure') {
    const covered = statement.erased.map(({ versionId }) => versionId);
    if (!covered.some(isAsked)) throw otherReceipt();
    if (!erasure)
      onWarning?.(`${quoteObject(vault, key)} was erased, so this is the receipt of its erasure.`);
    const others = options.erasedVersionIds?.filter((versionId) => !covered.includes(versionId)) ?? [];
    if (others.length > 0)
      onWarning?.(
        `This receipt leaves out ${others.length} of the erased versions, such as ${others[0]}, since another event erased them. Ask for theirs with "skep receipt" and --version-id.`,
      );
    return formatReceipt(receipt);
  }

  const { versionId, size } = statement;
  if (!isAsked(versionId) || !isForRange(receipt, range, size)) throw otherReceipt();
  if (erasure)
    throw new Refusal(
      'not_found',
      `Version ${versionId} of ${quoteObject(vault, key)} is not erased. Name an erased one with --version-id.`,
    );
  const reference = await wholeReference(routes, objectPath(vault, key, 'version', { versionId }));
  if (!reference || reference.length === ADDRESS_BYTES) return formatReceipt(receipt);
  if (hex(addressIn(reference)) !== statement.reference) throw otherReceipt();
  if (range) throw wouldDiscloseKey();
  return formatReceipt(await proofs.withEncryptedChunks(receipt, reference, size ?? 0, options));
}

/** A receipt never holds the key of an encrypted object. Null if the version is gone, or has several parts. */
async function wholeReference(routes: VaultRoutes, path: string): Promise<Buffer | null> {
  try {
    const { reference } = await routes.repeatable<ObjectReport>('GET', path);
    return reference === null ? null : parseReference(reference);
  } catch (error) {
    if (isRefusal(error, 'version_not_found', 'key_not_found', 'erased')) return null;
    throw error;
  }
}
