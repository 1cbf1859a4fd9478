import { rm } from 'node:fs/promises';
import { parcelsOf } from '../actors/protocol/parcels.ts';
import type { Parts } from '../actors/shared/parts.ts';
import { proposeArea, proposeAs } from '../actors/shared/proposals.ts';
import type { ExportFolder, ExportIndex } from '../audit/export-folder.ts';
import { ExportedChunks } from '../audit/exported-chunks.ts';
import { withScratchStore } from '../audit/scratch.ts';
import { at } from '../collections.ts';
import { nodeLogName } from '../events/log-names.ts';
import { EMPTY, hex, hex0x } from '../formats/bytes.ts';
import { distinctByAddress } from '../formats/chunk.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import { decodeChunk } from '../projections/localstore/rows.ts';
import { Replayer } from '../projections/replayer.ts';
import { Refusal } from '../refusal.ts';
import { byUpload } from '../rules/localstore.ts';
import type { Member } from '../rules/state.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { assemble } from './assembly.ts';
import type { RestoreOptions } from './restore.ts';
import type { Site, Startup } from './site.ts';

/** `replaced` counts the lost members that a new node has taken the place of. */
export type RestoredNode = { overlay: string; chunks: number; missing: number; replaced: number };

type Export = ExportFolder & { index: ExportIndex };
type Filling = { parts: Parts; bytes: ExportedChunks; counts: RestoredNode; signal: AbortSignal };

/**
 * With a member's key in `keys/node.key`, the folder becomes that member again. Without one it joins as
 * a new member, takes all the chunks, and removes the old members, whose keys are lost.
 */
export async function fillNode(
  startup: Startup,
  site: Site,
  exported: Export,
  { adminKey }: RestoreOptions,
): Promise<RestoredNode> {
  // They may have seen entries that the export lacks.
  await rm(site.folder.pathOf('projections'), { recursive: true, force: true });
  const parts = await assemble(startup, site);
  const { ledger, localstore } = parts;
  const wasExported = ({ overlay }: { overlay: Buffer }): boolean =>
    exported.index.manifest.logs.some(({ name }) => name === nodeLogName(overlay));
  const counts = { overlay: hex(localstore.overlay), chunks: 0, missing: 0, replaced: 0 };
  await withScratchStore(async (store) => {
    const filling = {
      parts,
      bytes: await ExportedChunks.index(exported, store),
      counts,
      signal: startup.signal,
    };
    if (wasExported(localstore)) return refillSlots(filling);
    const lost = ledger.roster.current.filter(wasExported);
    const admin = adminKey ?? parts.wallet;
    if (lost.length > 0 && !admin.address.equals(ledger.cluster.admin)) {
      throw new Refusal(
        'not_permitted',
        `Replacing the lost members takes the admin, ${hex0x(ledger.cluster.admin)}. Run this again with --admin-key-file.`,
      );
    }
    for (const { overlay } of lost)
      await parts.ledgerRunner.submit((draft) => proposeAs(admin, draft, { type: 'Remove', overlay }));
    counts.replaced = lost.length;
    await parts.nodeRunner.submit(proposeArea);
    const exportedRoster = ledger.rosterAt(exported.index.manifest.ledger.size - 1);
    for (const member of exportedRoster.current)
      await withScratchStore((scratch) => takeOverReserve(filling, exported, member, scratch));
  });
  return counts;
}

/** The log says which slot each chunk lies in, so putting the bytes back is no event. */
async function refillSlots({ parts: { localstore, chunks }, bytes, counts, signal }: Filling): Promise<void> {
  for await (const holds of localstore.holds()) {
    signal.throwIfAborted();
    const addresses = distinctByAddress(holds).map(({ address }) => address);
    const [locations, bodies] = [await localstore.locate(addresses), await bytes.get(addresses)];
    const found = bodies.flatMap((body, index) => {
      const slot = locations[index]?.slot ?? null;
      return body && slot !== null ? { slot, payload: body.payload } : [];
    });
    await chunks.slots.refill(
      found.map(({ slot }) => slot),
      found.map(({ payload }) => payload),
    );
  }
  for await (const page of localstore.reserve()) {
    const reads = await chunks.read(
      page.map(({ address }) => address),
      { touch: false },
    );
    for (const read of reads) counts[typeof read === 'string' ? 'missing' : 'chunks']++;
  }
}

async function takeOverReserve(
  { parts, bytes, counts, signal }: Filling,
  exported: Export,
  member: Member,
  scratch: KeyValueStore,
): Promise<void> {
  const { ledger, localstore, wallet } = parts;
  const theirs = await Localstore.open(scratch, ledger, member.overlay);
  const replayer = await Replayer.open(scratch, theirs, ledger);
  const end = exported.index.manifest.logs.find(({ name }) => name === theirs.log)?.messages ?? 0;
  for await (const message of exported.logs.read(theirs.log, 0, end)) await replayer.accept(message);

  for await (const page of theirs.holds()) {
    signal.throwIfAborted();
    for (const group of byUpload(await localstore.missing(page))) {
      const upload = at(group, 0);
      if ((await ledger.batch(upload.batchId))?.expired || (await theirs.fateOf(upload)) === 'dropped')
        continue;
      const ids = distinctByAddress(group);
      const addresses = ids.map(({ address }) => address);
      const [locations, bodies] = [await theirs.locate(addresses), await bytes.get(addresses)];
      const held = bodies.map((chunk, index) => ({
        chunk: chunk ?? ('lost' as const),
        holds: decodeChunk(locations[index]?.row ?? EMPTY, 0).holds,
      }));
      for (const { postage, bodies: payloads } of parcelsOf(ids, held, wallet)) {
        await parts.chunks.stage(payloads, (ticket) => {
          const places = parts.chunks.take(ticket);
          return parts.nodeRunner.submit(() => ({ type: 'ChunksStored', postage, places, deferred: false }));
        });
      }
      counts.missing += bodies.filter((body) => !body).length;
    }
  }
  counts.chunks = localstore.reserveSize;
}
