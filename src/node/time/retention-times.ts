import { word } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { STEP_MS_MAX } from '../../bus/clock.ts';
import type { LedgerRunner, OpenShard } from '../../cluster/logs.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { STREAM_SLOTS, VAULT_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { Cosigned } from '../../projections/ledger/attestations.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { LedgerDraft } from '../../projections/ledger/ledger-draft.ts';
import { LOG_KINDS } from '../../projections/log-kinds.ts';
import { endsRetention } from '../../projections/vaults/vault-shard.ts';
import { detailsOf } from '../../rules/ledger/streams/commands.ts';
import { Registry } from '../../rules/ledger/streams/registry.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import { jumpsOf, startOfJump, unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';

// What jumps of the clock have to do with the locks in vaults and the retention of streams.

/** Outside clocks may differ from ours by this much. */
const WITNESS_LAG_MS_MAX = 5 * 60_000;

/** Null if no vault has ever existed, or if another member has recorded the same jump. */
export async function proposeJump(
  draft: LedgerDraft,
  to: number,
): Promise<LedgerEvent<'ClockJumped'> | null> {
  const state = await draft.state();
  if ((await state.rulesVersion()) < 2 || (await new Directory(state).number(VAULT_SLOTS.vaultCount)) === 0)
    return null;
  return to - (await startOfJump(state)) > STEP_MS_MAX ? { type: 'ClockJumped', to } : null;
}

/** It replays every vaults log, which a node needs to do only after it was off for more than a week. */
export async function endsAnyRetention(
  { ledger, store, shards }: { ledger: Ledger; store: KeyValueReader; shards: readonly OpenShard[] },
  after: number,
  by: number,
): Promise<boolean> {
  if (ledger.rulesVersion < LOG_KINDS.vaults.events.since) return false;
  if (await hasRetainedStream(ledger)) return true;
  for (const { kindName, runner } of shards) if (kindName === 'vaults') await runner.sync();
  // A retention that earlier jumps have lengthened stands in the index under its first end.
  const lengthened = (await unconfirmedJumps(ledger)).reduce((sum, { from, to }) => sum + to - from, 0);
  return endsRetention(store, Math.max(0, after - lengthened), by);
}

/** `cosigned` is a quorum of this node's witnesses on one checkpoint. */
export async function confirmJumps(
  { ledger, ledgerRunner }: { ledger: Ledger; ledgerRunner: LedgerRunner },
  latestCosigned: () => Promise<Cosigned[] | null>,
): Promise<void> {
  for (const [jump, { index, to, confirmedAt }] of (await jumpsOf(ledger)).entries()) {
    const cosigned = confirmedAt === 0 ? await latestCosigned() : null;
    const witness = cosigned?.[0]?.publicKey;
    if (
      !witness ||
      !cosigned.every(({ size, seconds }) => size > index && seconds * 1000 >= to - WITNESS_LAG_MS_MAX)
    )
      continue;
    await ledgerRunner.submit(async (draft) =>
      at(await jumpsOf(await draft.state()), jump).confirmedAt === 0
        ? { type: 'JumpConfirmed', jump, witness }
        : null,
    );
  }
}

/** Such a stream's messages lie in logs that this node may not follow, so it is taken to have some that would go. */
async function hasRetainedStream(ledger: Ledger): Promise<boolean> {
  const registry = new Registry(ledger);
  for (const idHash of await registry.history(STREAM_SLOTS.retained).items())
    if ((await registry.settings((await detailsOf(ledger, word(idHash))).streamId)).retainMs > 0) return true;
  return false;
}
