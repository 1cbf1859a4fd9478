import { quote, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LogServers } from '../../cluster/log-servers.ts';
import type { AnyRunner, LedgerRunner, Logs } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { isNodeLog } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { TreeHead } from '../../formats/transparency/signed-note.ts';
import { memberSignerOf } from '../../formats/transparency/signed-note.ts';
import type { LogTree } from '../../log/log-tree.ts';
import { LEDGER } from '../../log/names.ts';
import { countErasures } from '../../projections/erasures.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { shardLogNames } from '../../projections/log-kinds.ts';
import { anchorOf, erasuresOf } from '../../rules/ledger/logs.ts';
import type { RowSource } from '../../storage/key-value.ts';

export type ProofDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  localstore: Localstore;
  store: RowSource;
  logs: Logs;
  servers: LogServers;
  nodeKey: SigningKey;
  anchorIntervalMs: number;
};

const ANCHOR_AGE_MS_MAX = 60_000;

/** What a member says of the Merkle trees of the logs that it follows. */
export function proofEndpoints(deps: ProofDeps): ServiceEndpoint[] {
  const { messenger, ledger, nodeKey } = deps;
  const signer = memberSignerOf(nodeKey);
  async function treeOf(log: string, size: number): Promise<LogTree> {
    const runner = runnerOf(deps, log);
    if (size > runner.cursor.size) await runner.sync();
    if (size > 0 && size <= runner.cursor.size) return runner.tree;
    throw new Refusal(
      'not_found',
      `Log ${log} has ${runner.cursor.size} entries. Ask for a size from 1 to that.`,
    );
  }

  return [
    messenger.answer(VALIDATOR.witness, async ({ size }) => ({
      signature: signer.sign({
        genesis: ledger.genesis,
        size,
        root: await (await treeOf(LEDGER, size)).root(size),
      }).bytes,
    })),
    messenger.answer(VALIDATOR.anchor, ({ log }) => anchor(deps, log).then(() => ({}))),
    messenger.answer(VALIDATOR.inclusion, async ({ log, index, size }) => {
      if (index >= size) throw new Refusal('malformed', 'The index must be below the size.');
      const tree = await treeOf(log, size);
      return {
        ...(await tree.leaf(index)),
        root: await tree.root(size),
        proof: await tree.inclusionProof(index, size),
      };
    }),
    messenger.answer(VALIDATOR.consistency, async ({ log, from, size }) => {
      if (from < 1 || from > size)
        throw new Refusal('malformed', 'The earlier size must be from 1 to the later one.');
      const tree = await treeOf(log, size);
      return {
        oldRoot: await tree.root(from),
        root: await tree.root(size),
        proof: await tree.consistencyProof(from, size),
      };
    }),
  ];
}

/**
 * Anchors what this node serves and has grown. An anchor changes the state root, so none is made at a start.
 */
export function anchoring(deps: ProofDeps): () => Promise<void> {
  const startedAt = performance.now();
  return async () => {
    if (performance.now() - startedAt < deps.anchorIntervalMs / 2) return;
    const served = shardLogNames(deps.ledger).filter((log) => deps.servers.isServedHere(log, 'validator'));
    await Promise.all([deps.localstore.log, ...served].map((log) => anchor(deps, log)));
  };
}

async function anchor(deps: ProofDeps, log: string): Promise<void> {
  const { ledger, ledgerRunner, messenger } = deps;
  const runner = runnerOf(deps, log);
  const readAt = messenger.bus.clock.now();
  await runner.sync();
  await announceErasures(deps, log);
  const { size } = runner.cursor;
  // An attested receipt cites a listed anchor, which a shard lacks if it was last anchored under version 1.
  const isUnlisted =
    size > 0 &&
    ledger.rulesVersion >= 2 &&
    !isNodeLog(log) &&
    !(await ledger.attestations.anchorCovering(log, size - 1));
  const isDue = (anchored: TreeHead): boolean =>
    size > anchored.size || (isUnlisted && size === anchored.size);
  if (!isDue(await anchorOf(ledger, log))) return;
  const root = await runner.tree.root(size);
  await ledgerRunner.submit(async (draft) => {
    // An anchor also says that the log had no more entries at its time, and the audit holds later ones to that.
    if (draft.entry.time - readAt > ANCHOR_AGE_MS_MAX)
      throw new Refusal('unavailable', `Anchoring log ${log} took too long. Try again.`);
    return isDue(await anchorOf(await draft.state(), log)) ? { type: 'LogAnchored', log, size, root } : null;
  });
}

/** Every node follows the ledger, so that is where each learns of erasures, also after it was away. */
async function announceErasures({ ledger, ledgerRunner, store }: ProofDeps, log: string): Promise<void> {
  const count = await countErasures(store, log);
  if (count === 0 || count <= (await erasuresOf(ledger, log))) return;
  await ledgerRunner.submit(async (draft) =>
    count > (await erasuresOf(await draft.state(), log)) ? { type: 'ErasuresAnnounced', log, count } : null,
  );
}

function runnerOf({ logs }: ProofDeps, log: string): AnyRunner {
  const runner = logs.find(log);
  if (runner) return runner;
  throw new Refusal('not_found', `This node follows no log ${quote(log)}. See /skep/logs.`);
}
