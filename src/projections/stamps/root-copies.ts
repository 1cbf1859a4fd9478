import { orThrow } from '../../base/refusal.ts';
import { decode, encode } from '../../codec/codec.ts';
import { rootCopy, type StampEvent } from '../../events/stamps.ts';
import { replicaAddresses } from '../../formats/swarm/redundancy/replicas.ts';
import type { RootCopy } from '../../formats/swarm/redundancy/root-copy.ts';
import { checkRootCopies } from '../../rules/stamps/root-copies.ts';
import type { RowSource } from '../../storage/key-value.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { stampKeys } from './rows.ts';

export async function readRootCopies(
  rows: RowSource,
  roots: readonly Buffer[],
): Promise<(RootCopy | null)[]> {
  const values = await rows.getMany(roots.map(stampKeys.rootCopy));
  return values.map((value) => value && decode(rootCopy, value, 'row'));
}

/** For each address of a root, of its copy or of one of its replicas, what is on record of that root. */
export async function findRootCopies(
  rows: RowSource,
  addresses: readonly Buffer[],
): Promise<(RootCopy | null)[]> {
  const roots = await rows.getMany(addresses.map(stampKeys.copiedRoot));
  return readRootCopies(
    rows,
    addresses.map((address, index) => roots[index] ?? address),
  );
}

export async function recordRootCopies(rows: RowDraft, { roots }: StampEvent<'RootsCopied'>): Promise<void> {
  orThrow(
    checkRootCopies(
      roots,
      await readRootCopies(
        rows,
        roots.map(({ root }) => root),
      ),
    ),
  );
  for (const each of roots) {
    rows.set(stampKeys.rootCopy(each.root), encode(rootCopy, each));
    for (const address of [each.copy, ...replicaAddresses(each.root, each.level)])
      rows.set(stampKeys.copiedRoot(address), Buffer.from(each.root));
  }
}
