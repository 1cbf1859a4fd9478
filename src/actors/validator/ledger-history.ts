import { at, groupBy } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LedgerRunner } from '../../cluster/logs.ts';
import type { Messenger, ReplyOf, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Attestation } from '../../events/ledger.ts';
import { partyOf } from '../../events/ledger.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { lineOfCosignature } from '../../formats/transparency/cosignature.ts';
import { formatCheckpoint, logSignerOf } from '../../formats/transparency/signed-note.ts';
import { excerptOf } from '../../log/entry-excerpt.ts';
import { readAppliedEntry } from '../../log/log-tree.ts';
import type { Attestations } from '../../projections/ledger/attestations.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { ATTESTED_CHECKPOINTS_MAX } from '../../proofs/receipt-format.ts';

export type HistoryDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  wallet: SigningKey;
};

type History = ReplyOf<typeof VALIDATOR.history>;

/** How many of each party's attestations after an anchor are looked at. */
const CANDIDATES_PER_PARTY = 4;
const PARTIES_MAX = 256;
const TOKENS_MAX = 2;

/** Proves from the ledger's tree what its pruned states no longer can. */
export function historyEndpoint(deps: HistoryDeps): ServiceEndpoint {
  const { messenger, ledger, ledgerRunner } = deps;
  return messenger.answer(VALIDATOR.history, async (request) => {
    const { ledgerIndex, size, whole } = request;
    if (size > ledger.size) await ledgerRunner.sync();
    if (size > ledger.size || ledgerIndex >= size)
      throw new Refusal(
        'not_found',
        `The ledger has ${ledger.size} entries. Ask for a size up to that, and an index below it.`,
      );
    if (whole && (await ledger.chain.firstBlock()) > 0)
      throw new Refusal(
        'state_pruned',
        'This node began from a synced state, and lacks the history before it. Ask another.',
      );
    const block = await ledger.chain.block(ledgerIndex);
    return {
      cited: block && {
        header: block.header,
        path: await ledgerRunner.tree.inclusionProof(ledgerIndex, size),
      },
      outside: await outsideProof(deps, request),
    };
  });
}

async function outsideProof(
  { ledger, ledgerRunner: { log: ledgerLog, tree }, wallet }: HistoryDeps,
  { log, index, size: headSize, quorumSize }: RequestOf<typeof VALIDATOR.history>,
): Promise<History['outside']> {
  const place = await ledger.attestations.anchorCovering(log, index);
  if (!place) return null;
  const chosen = await earliestAttestations(
    ledger.attestations,
    { from: place.ledgerIndex + 1, to: headSize },
    quorumSize,
  );
  if (chosen.length === 0) return null;
  const entry = await readAppliedEntry(ledgerLog, tree, place.ledgerIndex);
  const signer = logSignerOf(wallet, ledger.genesis);
  const checkpoints = chosen.map(async (attestations) => {
    const { size, root } = at(attestations, 0);
    const checkpoint = { genesis: ledger.genesis, size, root };
    const cosigned = attestations.flatMap((event) =>
      event.type === 'CheckpointCosigned' ? lineOfCosignature(event) : [],
    );
    return {
      note: formatCheckpoint({ ...checkpoint, signatures: [signer.sign(checkpoint), ...cosigned] }),
      path: await tree.inclusionProof(place.ledgerIndex, size),
      consistency: await tree.consistencyProof(size, headSize),
      timestampToken:
        attestations.find((event) => event.type === 'CheckpointTimestamped')?.timestampToken ?? null,
    };
  });
  return {
    anchor: at(entry.events, place.eventIndex),
    anchorEntry: excerptOf(entry, entry.leaves, [place.eventIndex]),
    checkpoints: await Promise.all(checkpoints),
  };
}

/**
 * The attestations of each checkpoint that a receipt should carry. The verifier's policy is not known, and
 * witnesses come and go, so a checkpoint is taken if no earlier one has all of its witnesses. Each
 * authority's first time stamp is taken too.
 */
async function earliestAttestations(
  attestations: Attestations,
  { from, to }: { from: number; to: number },
  quorumSize: number | null,
): Promise<Attestation[][]> {
  const witnesses: Buffer[] = [];
  const stamps: Attestation[] = [];
  const sizes = new Set(quorumSize !== null && quorumSize >= from ? [quorumSize] : []);
  for await (const party of attestations.parties()) {
    let next = await attestations.firstFrom(party, from);
    if (next?.type === 'CheckpointTimestamped') stamps.push(next);
    if (next?.type !== 'CheckpointCosigned') continue;
    if (witnesses.push(party) === PARTIES_MAX) break;
    for (let count = 0; next && count < CANDIDATES_PER_PARTY; count++) {
      sizes.add(next.size);
      next = await attestations.firstFrom(party, next.size + 1);
    }
  }

  const cosigned: Attestation[][] = [];
  const hasAll = (earlier: Attestation[], later: Attestation[]): boolean =>
    later.every((event) => earlier.some((other) => partyOf(other).equals(partyOf(event))));
  for (const size of [...sizes].filter((each) => each <= to).sort((one, other) => one - other)) {
    const found = (await Promise.all(witnesses.map((party) => attestations.of(party, size)))).filter(
      (event) => event !== null,
    );
    const hasRoom = size === quorumSize || cosigned.length < ATTESTED_CHECKPOINTS_MAX - TOKENS_MAX - 1;
    if (found.length > 0 && hasRoom && !cosigned.some((earlier) => hasAll(earlier, found)))
      cosigned.push(found);
  }
  // Of more than two authorities, the first has the earliest time and the last is the one in use.
  const byAge = stamps.filter(({ size }) => size <= to).sort((one, other) => one.size - other.size);
  const kept = byAge.filter((_, index) => index === 0 || index === byAge.length - 1);
  return [...groupBy([...cosigned.flat(), ...kept], ({ size }) => size).values()];
}
