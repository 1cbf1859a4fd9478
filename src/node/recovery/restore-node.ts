import type { Export } from '../../audit/export-folder.ts';
import { ExportedChunks } from '../../audit/exported-chunks.ts';
import { withExportedLocalstore, withExportedStamps } from '../../audit/exported-state.ts';
import type { LiveStamps } from '../../audit/live-stamps.ts';
import { withScratchStore } from '../../audit/scratch.ts';
import { EMPTY, hex, hex0x } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ChunkLookup } from '../../cluster/local-chunks.ts';
import { proposeArea, proposeAs } from '../../cluster/proposals.ts';
import { stampedRunsOf } from '../../cluster/protocol/stamped-chunks.ts';
import { nodeLogName } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { type Chunk, distinctByAddress } from '../../formats/swarm/chunk.ts';
import { chunksMatching } from '../../formats/swarm/verified-chunks.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { decodeChunk } from '../../projections/localstore/rows.ts';
import { byUpload } from '../../rules/localstore/chunks.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import type { Services } from '../services.ts';
import type { Environment, Startup } from '../start/environment.ts';
import { wireUp } from '../start/wiring.ts';

export type RestoreOptions = {
  from: string;
  genesis: Buffer | undefined;
  fillsNode: boolean;
  despiteFindings: boolean;
  setAside: boolean;
  removeMembers: boolean;
  adminKey: SigningKey | undefined;
  onProgress(done: number, total: number): void;
};

/** `replaced` counts the lost members that a new node has taken the place of. */
export type RestoredNode = { overlay: string; chunks: number; missing: number; replaced: number };

type Filling = {
  services: Services;
  bytes: ChunkLookup;
  liveStamps: LiveStamps;
  counts: RestoredNode;
  signal: AbortSignal;
};

/**
 * With a member's key in `keys/node.key`, the folder becomes that member again. Without one it joins as
 * a new member, takes all the chunks, and removes the old members, whose keys are lost.
 */
export async function fillNode(
  startup: Startup,
  environment: Environment,
  exported: Export,
  { adminKey }: RestoreOptions,
): Promise<RestoredNode> {
  const services = await wireUp(startup, environment);
  const { ledger, localstore } = services;
  const halt = services.halts.first;
  if (halt) throw halt;
  const wasExported = ({ overlay }: { overlay: Buffer }): boolean =>
    exported.index.manifest.logs.some(({ name }) => name === nodeLogName(overlay));
  const counts = { overlay: hex(localstore.overlay), chunks: 0, missing: 0, replaced: 0 };
  const fill = async (store: KeyValueStore, liveStamps: LiveStamps): Promise<void> => {
    const filling = {
      services,
      bytes: soundChunksOf(services, await ExportedChunks.index(exported, store)),
      liveStamps,
      counts,
      signal: startup.signal,
    };
    if (wasExported(localstore)) return refillSlots(filling);
    const lost = ledger.roster.current.filter(wasExported);
    const admin = adminKey ?? services.wallet;
    if (lost.length > 0 && !admin.address.equals(ledger.cluster.admin)) {
      throw new Refusal(
        'not_permitted',
        `Replacing the lost members takes the admin, ${hex0x(ledger.cluster.admin)}. Run this again with --admin-key-file.`,
      );
    }
    // `requireMembersLost` has passed, and a removed member's data folder is left as it is.
    for (const { overlay } of lost)
      await services.ledgerRunner.submit((draft) => proposeAs(admin, draft, { type: 'Remove', overlay }));
    counts.replaced = lost.length;
    await services.nodeRunner.submit(proposeArea);
    const exportedRoster = ledger.rosterAt(exported.index.manifest.ledger.size - 1);
    for (const { overlay } of exportedRoster.current)
      await withExportedLocalstore(exported, ledger, overlay, (theirs) => takeOverReserve(filling, theirs));
  };
  await withExportedStamps(exported, ledger, (liveStamps) =>
    withScratchStore((store) => fill(store, liveStamps)),
  );
  return counts;
}

/** From the export, or else from what was set aside. Only bytes that hash to their address are given. */
function soundChunksOf({ hasher, chunks }: Services, exported: ExportedChunks): ChunkLookup {
  return {
    async get(addresses) {
      const found = await chunksMatching(hasher, addresses, await exported.get([...addresses]));
      if (!found.includes(null)) return found;
      const own = await chunks.readSetAside(addresses);
      return found.map((chunk, index) => chunk ?? own[index] ?? null);
    },
  };
}

/** The log says which slot each chunk lies in, so putting the bytes back is no event. */
async function refillSlots({ services, bytes, liveStamps, counts, signal }: Filling): Promise<void> {
  const { localstore, chunks } = services;
  for await (const stampRefs of localstore.stampRefs()) {
    signal.throwIfAborted();
    const addresses = distinctByAddress(await liveStamps.among(stampRefs)).map(({ address }) => address);
    const [locations, bodies] = [await localstore.locate(addresses), await bytes.get(addresses)];
    const found = bodies.flatMap((body, index) => {
      const slot = locations[index]?.slot ?? null;
      return body && slot !== null ? { slot, payload: body.payload } : [];
    });
    // The log gives these slots to these addresses, and whatever else they held has been set aside.
    await chunks.slots.refill(
      found.map(({ slot }) => slot),
      found.map(({ payload }) => payload),
    );
    await storeLost(
      services,
      bodies.flatMap((body, index) => (body && locations[index]?.slot === null ? body : [])),
    );
  }
  for await (const page of localstore.reserve()) {
    const all = page.map(({ address }) => address);
    const areHeld = await liveStamps.areHeld(localstore, all);
    const reads = await chunks.read(
      all.filter((_, index) => areHeld[index]),
      { touch: false },
    );
    for (const read of reads) counts[typeof read === 'string' ? 'missing' : 'chunks']++;
  }
}

/** Chunks that the log has as lost have no slot any more, so they get new ones. */
async function storeLost({ chunks, nodeRunner }: Services, lost: Chunk[]): Promise<void> {
  if (lost.length === 0) return;
  await chunks.stage(lost, (ticket) => {
    const [addresses, places] = [lost.map(({ address }) => address), chunks.take(ticket)];
    return nodeRunner.submit(() => ({ type: 'ChunksFetched', addresses, places }));
  });
}

async function takeOverReserve(
  { services, bytes, liveStamps, counts, signal }: Filling,
  theirs: Localstore,
): Promise<void> {
  const { ledger, localstore, wallet } = services;
  for await (const page of theirs.stampRefs()) {
    signal.throwIfAborted();
    for (const group of byUpload(await localstore.missing(await liveStamps.among(page)))) {
      const upload = at(group, 0);
      if ((await ledger.batch(upload.batchId))?.expired || (await theirs.statusOf(upload)) === 'dropped')
        continue;
      const ids = distinctByAddress(group);
      const addresses = ids.map(({ address }) => address);
      const [locations, bodies] = [await theirs.locate(addresses), await bytes.get(addresses)];
      const held = bodies.map((chunk, index) => ({
        chunk: chunk ?? ('lost' as const),
        stampRefs: decodeChunk(locations[index]?.row ?? EMPTY, 0).stampRefs,
      }));
      for (const { postage, bodies: payloads } of stampedRunsOf(ids, held, wallet)) {
        await services.chunks.stage(payloads, (ticket) => {
          const places = services.chunks.take(ticket);
          return services.nodeRunner.submit(() => ({
            type: 'ChunksStored',
            postage,
            places,
            deferred: false,
          }));
        });
      }
      counts.missing += bodies.filter((body) => !body).length;
    }
  }
  counts.chunks = localstore.reserveSize;
}
