import { asValue, orThrow, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import { announcementsOf } from '../../cluster/announcements.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import { createLogStream, logsAddedBy } from '../../cluster/log-streams.ts';
import type { LedgerRunner, NodeRunner } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import { proposeAs } from '../../cluster/proposals.ts';
import type { Messenger, ReplyOf } from '../../cluster/protocol/endpoint.ts';
import { reportOfRefusal, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { VAULTS } from '../../cluster/protocol/vaults.ts';
import type { CommandOf, SignedCommand } from '../../events/commands.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { syncPointDigest } from '../../events/sync-statements.ts';
import { proveRange } from '../../formats/ethereum/trie.ts';
import { tenantKeyOf } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Proposal } from '../../log/log-runner.ts';
import { holdingsOf } from '../../projections/ledger/holdings.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { LedgerDraft } from '../../projections/ledger/ledger-draft.ts';
import { ruleBroken } from '../../rules/ledger/state.ts';
import { Directory, OPERATOR } from '../../rules/ledger/vaults/directory.ts';
import { checkAnnouncements } from '../../rules/ledger/versions.ts';
import { batchNotFound } from '../../rules/stamps/postage.ts';
import type { StateCheck } from '../service.ts';

export type LedgerDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  nodeRunner: NodeRunner;
  wallet: SigningKey;
  peers: Peers;
  issuers: Pick<Issuers, 'askVaults'>;
};
const NODES_OWN_WORD: LedgerEvent['type'][] = [
  'ErasuresAnnounced',
  'PurgeAnnounced',
  'LogPurged',
  'ClockJumped',
  'JumpConfirmed',
];

type Verdict = ReplyOf<typeof VALIDATOR.commands>['refusals'][number];

export function ledgerEndpoints(deps: LedgerDeps, requireValidating: StateCheck): ServiceEndpoint[] {
  const { messenger, ledger, ledgerRunner, wallet } = deps;
  const submit = async (propose: Proposal<LedgerEvent, LedgerDraft>): Promise<{ event: LedgerEvent }> => {
    requireValidating();
    const event = await ledgerRunner.submit(async (draft) =>
      prepareUpgrade(deps, draft, unlessClaim(await propose(draft))),
    );
    return { event: event as LedgerEvent };
  };
  const submitSigned = async (signed: SignedCommand): Promise<{ event: LedgerEvent }> => {
    if (signed.type === 'Skep' && signed.command.type === 'DeleteVault')
      await requireClosed(deps, signed.command);
    return submit((draft) => draft.decide(signed));
  };
  const verdictOn = (signed: SignedCommand): Promise<Verdict> =>
    submitSigned(signed).then(
      () => null,
      (error) => reportOfRefusal(asValue(error)),
    );
  return [
    messenger.answer(VALIDATOR.command, ({ signed }) => submitSigned(signed)),
    messenger.answer(VALIDATOR.commands, async ({ signed }) => ({
      refusals: await Promise.all(signed.map(verdictOn)),
    })),
    messenger.answer(VALIDATOR.transact, async ({ command }) => {
      if (command.type === 'DeleteVault') await requireClosed(deps, command);
      return submit((draft) => proposeAs(wallet, draft, command));
    }),
    messenger.answer(VALIDATOR.transactAs, ({ tenant, command }) =>
      submit((draft) => proposeAs(tenantKeyOf(wallet, tenant), draft, command)),
    ),
    messenger.answer(VALIDATOR.observe, async ({ event }) => {
      if (NODES_OWN_WORD.includes(event.type))
        throw new Refusal(
          'not_permitted',
          `${event.type} rests on what a node has seen itself, so nobody can ask for it.`,
        );
      if (event.type === 'MemberLeft') await requireEmptyReserve(deps);
      return submit(() => event);
    }),

    messenger.answer(VALIDATOR.account, async ({ address }) => {
      await ledgerRunner.sync();
      return holdingsOf(ledger.stateAt(ledger), address);
    }),
    messenger.answer(VALIDATOR.batch, async ({ batchId }) => {
      await ledgerRunner.sync();
      const batch = await ledger.batch(batchId);
      if (!batch) throw batchNotFound(batchId);
      return { ...batch, secondsLeft: ledger.secondsLeft(batch, messenger.bus.clock.now()) };
    }),
    messenger.answer(VALIDATOR.syncPoint, () =>
      ledgerRunner.inTurn(async () => {
        const { headPosition: position, head: hash, size } = ledgerRunner.cursor;
        const frontier = await ledgerRunner.tree.frontier(size - 1);
        ledger.pruner.retain(ledger.stateRoot, performance.now(), { renewsOnly: false });
        return {
          server: messenger.overlay,
          position,
          hash,
          frontier,
          signature: wallet.sign(syncPointDigest(ledger.genesis, hash, frontier)),
        };
      }),
    ),
    messenger.answer(VALIDATOR.stateRange, async ({ stateRoot, root, from, limit }) => {
      ledger.pruner.retain(stateRoot, performance.now(), { renewsOnly: true });
      return { range: await proveRange(ledger.nodes, root, from, Math.max(1, limit)) };
    }),
  ];
}

/**
 * An upgrade needs every member to know the new rules, and a stream for each log that they bring. The
 * members are asked in the ledger's own turn, so that none can join between their answers and the upgrade.
 */
async function prepareUpgrade(
  deps: LedgerDeps,
  draft: LedgerDraft,
  event: LedgerEvent | null,
): Promise<LedgerEvent | null> {
  const effect = event?.type === 'CommandApplied' ? event.effects[0] : null;
  if (effect?.type !== 'RulesUpgraded') return event;
  const announcements = await announcementsOf(deps, (await draft.state()).members);
  orThrow(checkAnnouncements(announcements, effect.rulesVersion));
  const added = logsAddedBy(deps.ledger.cluster, effect.rulesVersion);
  await Promise.all(added.map((log) => createLogStream(deps.messenger.bus, log)));
  return event;
}

/** The member that appends a claim vouches for its openings, which do not come with a plain command. */
function unlessClaim(event: LedgerEvent | null): LedgerEvent | null {
  if (event?.type !== 'CommandApplied' || !event.effects.some(({ type }) => type === 'StorageProved'))
    return event;
  throw new Refusal(
    'bad_proof',
    'A claim needs the bytes that its proofs show. Send both to the endpoint "game-judge".',
  );
}

/** In the node log's own turn, so that chunks which are being stored just now count too. */
async function requireEmptyReserve({ nodeRunner }: LedgerDeps): Promise<void> {
  await nodeRunner.submit(({ space: { totals } }) => {
    if (totals.chunks > totals.gcSize) throw ruleBroken('the member still holds a reserve');
    return null;
  });
}

/** The ledger cannot see whether a vault is empty. Its own log closes it only then, and never opens it again. */
async function requireClosed(
  { ledger, ledgerRunner, issuers }: LedgerDeps,
  { vaultId }: CommandOf<'DeleteVault'>,
): Promise<void> {
  await ledgerRunner.sync();
  const vault = await new Directory(ledger).vault(vaultId);
  const reply =
    vault &&
    (await issuers.askVaults(VAULTS.totals, { shard: vault.shard, vaultIds: [vaultId], owner: OPERATOR }));
  if (!reply?.totals[0]?.closed)
    throw new Refusal(
      'not_permitted',
      `No vault with the id ${vaultId} is closed. Use "skep vault delete", which closes it first.`,
    );
}
