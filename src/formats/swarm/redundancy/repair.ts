import { EMPTY, ZERO_HASH } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { asValue, attempt, Refusal } from '../../../base/refusal.ts';
import { addressIn, type Chunk, distinctByAddress, PAYLOAD_BYTES_MAX } from '../chunk.ts';
import { openFile } from '../joiner.ts';
import { isManifest, type LoadNode, ManifestReader, nodesFrom, noveltyTest } from '../manifest.ts';
import { serializeNode } from '../mantaray.ts';
import { isFound } from '../verified-chunks.ts';
import { type Branch, branchesOf, contentOf, groupUnder, membersOf, treeUnder } from './branches.ts';
import type { TreeShape } from './levels.ts';
import { type RebuildOptions, rebuildGroup, refusalFor, rootFromReplicas } from './rebuild.ts';
import { recoveringFetch } from './recovering-fetch.ts';

// Walks that mend content without a reader. They go on past what cannot be mended, and report it.

export type Failure = { address: Buffer; refusal: Refusal };
/** `failures` are chunks that cannot be rebuilt, or that lie about their tree. What is under them is not seen. */
export type Repair = { rebuilt: Chunk[]; failures: Failure[] };

export type RepairOptions = RebuildOptions & {
  /** With this, a group of leaves is read only if it has such a member. Inner chunks are always read. */
  isSuspect?: ((address: Buffer) => boolean) | undefined;
  /** With this, nothing under the root of a file without parities is read, and so nothing is reported of it. */
  skipsUncoded?: boolean | undefined;
};

/** Yields every missing chunk of a file, rebuilt: its root, inner chunks, leaves and parities. */
export async function* repairFile(
  reference: Buffer,
  options: RepairOptions,
  isNew: (address: Buffer) => boolean = noveltyTest(),
): AsyncGenerator<Repair> {
  const { find, isSuspect = () => true } = options;

  async function* under(chunk: Chunk, parent: Branch, shape: TreeShape): AsyncGenerator<Repair> {
    const content = attempt(() => contentOf(chunk, parent, shape));
    if (content instanceof Refusal) return yield failed(chunk.address, content);
    if (parent.size <= PAYLOAD_BYTES_MAX) return;
    const group = groupUnder(parent.size, content, shape);
    const members = membersOf(group);
    const inner = branchesOf(parent, group).filter(({ size }) => size > PAYLOAD_BYTES_MAX);
    if (inner.length === 0 && !members.some((address) => isSuspect(address))) return;

    const { outcomes, rebuilt } = await rebuildGroup(group, await find(members), options);
    const failures = outcomes.flatMap((outcome, index) =>
      outcome instanceof Refusal ? { address: at(members, index), refusal: outcome } : [],
    );
    if (rebuilt.length + failures.length > 0) yield { rebuilt, failures: distinctByAddress(failures) };
    for (const [index, branch] of inner.entries()) {
      const child = at(outcomes, index);
      if (isFound(child) && isNew(child.address)) yield* under(child, branch, shape);
    }
  }

  const address = addressIn(reference);
  if (!isNew(address)) return;
  const read = at(await find([address]), 0);
  let root: Chunk | null;
  if (isFound(read)) root = read;
  else {
    root = await rootFromReplicas(address, read, options);
    if (!root) return yield failed(address, refusalFor(address, read));
    yield { rebuilt: [root], failures: [] };
  }
  const tree = attempt(() => treeUnder(reference, root));
  if (tree instanceof Refusal) return yield failed(address, tree);
  if (tree.shape.level > 0 || !options.skipsUncoded) yield* under(root, tree.whole, tree.shape);
}

/** As `repairFile`, and for a manifest also for all its nodes and files. */
export async function* repairUnder(reference: Buffer, options: RepairOptions): AsyncGenerator<Repair> {
  const isNew = noveltyTest();
  yield* repairFile(reference, options, isNew);
  const fetch = recoveringFetch(options);
  if (!(await openFile(reference, fetch).then(isManifest).catch(unlessDamaged(false)))) return;
  // A node that cannot be read counts as empty here. Its own walk reports it, and its siblings are still mended.
  const emptyNode = serializeNode({ entry: EMPTY, forks: [] }, ZERO_HASH);
  const load: LoadNode = (node) => nodesFrom(fetch)(node).catch(unlessDamaged(emptyNode));
  for await (const each of new ManifestReader(reference, load).references())
    yield* repairFile(each, options, isNew);
}

/** Any other failure is thrown on, since it may pass, and the walk would then have skipped chunks unreported. */
function unlessDamaged<T>(substitute: T): (error: unknown) => T {
  return (error) => {
    if (['not_found', 'chunk_damaged', 'invalid_file'].includes(asValue(error).reason)) return substitute;
    throw error;
  };
}

function failed(address: Buffer, refusal: Refusal): Repair {
  return { rebuilt: [], failures: [{ address, refusal }] };
}
