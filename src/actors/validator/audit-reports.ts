import { ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import type { Logs } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { possessionDigest } from '../../events/sync-statements.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import type { IndexClaim } from '../../proofs/member-reports.ts';
import { digestOfReport } from '../../proofs/member-reports.ts';

export type ReportDeps = {
  messenger: Messenger;
  ledger: Ledger;
  localstore: Localstore;
  logs: Logs;
  chunks: LocalChunks;
  nodeKey: SigningKey;
};

/** What this member tells an audit about itself. */
export function reportEndpoints({
  messenger,
  ledger,
  localstore,
  logs,
  chunks,
  nodeKey,
}: ReportDeps): ServiceEndpoint[] {
  function claimNow(): IndexClaim {
    const { cursor, totals, indexDigest } = localstore;
    return {
      size: cursor?.size ?? 0,
      head: cursor?.head ?? ZERO_HASH,
      chunks: totals.chunks,
      gcSize: totals.gcSize,
      indexDigest,
    };
  }

  return [
    messenger.answer(VALIDATOR.claim, claimNow),
    messenger.answer(VALIDATOR.report, ({ challenge }) => {
      const followed = logs.runners.filter(({ cursor }) => cursor.size > 0);
      const report = {
        claim: claimNow(),
        reached: followed.map(({ log, cursor }) => ({ log: log.name, size: cursor.size })),
      };
      return { ...report, signature: nodeKey.sign(digestOfReport(ledger.genesis, challenge, report)) };
    }),
    messenger.answer(VALIDATOR.possession, async ({ challenge, addresses }) => {
      const reads = await chunks.read(addresses, { touch: false });
      const sound = [...addresses.keys()].filter((index) => typeof reads[index] !== 'string');
      const digest = possessionDigest(
        ledger.genesis,
        challenge,
        sound.map((index) => at(addresses, index)),
      );
      return { sound, signature: nodeKey.sign(digest) };
    }),
  ];
}
