import { Refusal } from '../../base/refusal.ts';
import { lineOfCosignature } from '../../formats/transparency/cosignature.ts';
import { formatCheckpoint, logSignerOf } from '../../formats/transparency/signed-note.ts';
import type { Tile } from '../../formats/transparency/tiles.ts';
import { entryBundleOf, sizeNeededFor, TILE_HEIGHT } from '../../formats/transparency/tiles.ts';
import type { Services } from '../services.ts';
import type { Attester } from '../witnessing/attester.ts';

// The ledger as a C2SP tiled log, for monitors.

/** With witnesses, it is the latest checkpoint that meets their policy, since monitors may demand that too. */
export async function tiledCheckpoint(
  { ledger, ledgerRunner, wallet }: Services,
  attester: Attester | null,
): Promise<string> {
  const cosigned = (await attester?.latestWitnessed()) ?? [];
  const size = cosigned[0]?.size ?? ledger.size;
  const checkpoint = { genesis: ledger.genesis, size, root: await ledgerRunner.tree.root(size) };
  const signatures = [
    logSignerOf(wallet, ledger.genesis).sign(checkpoint),
    ...cosigned.map(lineOfCosignature),
  ];
  return formatCheckpoint({ ...checkpoint, signatures });
}

/** An entry of the tiled log is a ledger entry's header. */
export async function readTile({ ledger, ledgerRunner }: Services, tile: Tile): Promise<Buffer> {
  const { level, first, width } = tile;
  if (sizeNeededFor(tile) > ledger.size)
    throw new Refusal('not_found', `The ledger has ${ledger.size} entries, which do not fill that tile.`);
  const numbers = Array.from({ length: width }, (_, offset) => first + offset);
  if (level !== 'entries')
    return Buffer.concat(
      await Promise.all(numbers.map((number) => ledgerRunner.tree.read(level * TILE_HEIGHT, number))),
    );
  const blocks = await Promise.all(numbers.map((number) => ledger.chain.block(number)));
  if (blocks.every((block) => block !== null)) return entryBundleOf(blocks.map(({ header }) => header));
  throw new Refusal(
    'state_pruned',
    'This node began from a synced state, and lacks those entries. Ask another.',
  );
}
