import { EMPTY, hex, mapKey, ZERO_HASH } from '../../base/bytes.ts';
import { collect, mapAhead, memoized } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { addressIn } from './chunk.ts';
import type { PassOver } from './joiner.ts';
import { type FetchChunks, openFile, type Placed, type StoredFile } from './joiner.ts';
import { MANIFEST_FILES_MAX, MANIFEST_NODES_MAX, PATH_BYTES_MAX, ROOT_PATH } from './manifest-builder.ts';
import {
  badManifest,
  type Fork,
  looksLikeManifest,
  type ManifestNode,
  type Metadata,
  NODE_BYTES_MAX,
  parseNode,
  serializeNode,
} from './mantaray.ts';

/** `pathHex` has the bytes of a path that is not UTF-8, which `path` can only approximate. */
export type ManifestEntry = { path: string; pathHex?: string; reference: Buffer; metadata: Metadata };
/** Gives the bytes of a manifest node. */
export type LoadNode = (reference: Buffer) => Promise<Buffer>;

const CACHED_BYTES_MAX = 4 * 1024 * 1024;
const FORKS_AHEAD = 8;
const PENDING_MAX = 10_000;
const LOADED_BYTES_MAX = 128 * 1024 * 1024;

export function nodesFrom(fetch: FetchChunks): LoadNode {
  return async (reference) => {
    const file = await openFile(reference, fetch);
    if (file.size > NODE_BYTES_MAX)
      throw badManifest(
        reference,
        `a node has at most ${NODE_BYTES_MAX} bytes, not ${file.size}. Fetch it from /bytes`,
      );
    return Buffer.concat(await collect(file.read()));
  };
}

export async function isManifest(file: StoredFile): Promise<boolean> {
  return file.size <= NODE_BYTES_MAX && looksLikeManifest(Buffer.concat(await collect(file.read(0, 64))));
}

const hasFile = ({ entry }: ManifestNode): boolean => entry.some(Boolean);

/** Reads a manifest that anybody may have made, so every walk of it is bounded. */
export class ManifestReader {
  private readonly cached = new Map<string, ManifestNode>();
  private cachedBytes = 0;
  private loadedBytes = 0;

  constructor(
    readonly reference: Buffer,
    private readonly load: LoadNode,
  ) {}

  async lookup(path: string): Promise<ManifestEntry | null> {
    const found = await this.forkAt(path);
    const node = found?.isExact ? await this.node(found.fork.reference) : null;
    return found && node && hasFile(node)
      ? { path, reference: node.entry, metadata: found.fork.metadata ?? {} }
      : null;
  }

  async hasPrefix(prefix: string): Promise<boolean> {
    return (await this.forkAt(prefix)) !== null;
  }

  /** What it says of itself: its index and error documents, or its feed. */
  async rootMetadata(): Promise<Metadata> {
    const found = await this.forkAt(ROOT_PATH);
    return (found?.isExact && found.fork.metadata) || {};
  }

  /** Every file, in byte order of the paths. */
  async *entries(): AsyncGenerator<ManifestEntry> {
    let files = 0;
    for await (const { path, node, metadata } of this.walk(() => true)) {
      if (!hasFile(node)) continue;
      if (++files > MANIFEST_FILES_MAX)
        throw badManifest(this.reference, `it lists more than ${MANIFEST_FILES_MAX} files`);
      const text = path.toString();
      const isExact = !text.includes('\ufffd') || Buffer.from(text).equals(path);
      yield {
        path: text,
        ...(!isExact && { pathHex: hex(path) }),
        reference: node.entry,
        metadata: metadata ?? {},
      };
    }
  }

  /** The reference of each node and each file. Nodes that are shared come once. */
  async *references(): AsyncGenerator<Buffer> {
    for await (const { reference, node } of this.walk(noveltyTest())) {
      yield reference;
      if (hasFile(node)) yield node.entry;
    }
  }

  /** With a stack of its own, because nested generators slow down with depth. */
  private async *walk(
    isNew: (reference: Buffer) => boolean,
  ): AsyncGenerator<{ path: Buffer; reference: Buffer; metadata: Metadata | null; node: ManifestNode }> {
    const pending: {
      path: Buffer;
      reference: Buffer;
      metadata: Metadata | null;
      loading?: Promise<ManifestNode>;
    }[] = [{ path: EMPTY, reference: this.reference, metadata: null }];
    for (let met = 1; pending.length > 0; ) {
      for (const next of pending.slice(-FORKS_AHEAD)) {
        next.loading ??= this.node(next.reference);
        next.loading.catch(() => {}); // Reported when its turn comes.
      }
      const { loading, ...place } = pending.pop() as (typeof pending)[number];
      const node = (await loading) as ManifestNode;
      yield { ...place, node };
      for (const { prefix, reference, metadata } of node.forks.toReversed()) {
        if (!isNew(reference)) continue;
        if (++met > MANIFEST_NODES_MAX + 1)
          throw badManifest(this.reference, `it has more than ${MANIFEST_NODES_MAX} nodes`);
        if (place.path.length + prefix.length > PATH_BYTES_MAX)
          throw badManifest(this.reference, `a path is longer than ${PATH_BYTES_MAX} bytes`);
        pending.push({ path: Buffer.concat([place.path, prefix]), reference, metadata });
      }
      if (pending.length > PENDING_MAX)
        throw badManifest(this.reference, `more than ${PENDING_MAX} forks lie beside one path`);
    }
  }

  /** The fork in which the path ends, at its own end or not. */
  private async forkAt(path: string): Promise<{ fork: Fork; isExact: boolean } | null> {
    let [rest, reference] = [Buffer.from(path), this.reference];
    if (rest.length > PATH_BYTES_MAX)
      throw new Refusal('malformed', `A path has at most ${PATH_BYTES_MAX} bytes.`);
    for (;;) {
      const fork = (await this.node(reference)).forks.find(({ prefix }) => prefix[0] === rest[0]);
      if (!fork?.prefix.subarray(0, rest.length).equals(rest.subarray(0, fork.prefix.length))) return null;
      if (rest.length <= fork.prefix.length) return { fork, isExact: rest.length === fork.prefix.length };
      [rest, reference] = [rest.subarray(fork.prefix.length), fork.reference];
    }
  }

  private async node(reference: Buffer): Promise<ManifestNode> {
    const known = this.cached.get(mapKey(reference));
    if (known) return known;
    const bytes = await this.load(reference);
    this.loadedBytes += bytes.length;
    if (this.loadedBytes > LOADED_BYTES_MAX)
      throw badManifest(this.reference, `its nodes have more than ${LOADED_BYTES_MAX / 2 ** 20} MiB`);
    this.cachedBytes += bytes.length;
    if (this.cachedBytes > CACHED_BYTES_MAX) {
      this.cached.clear();
      this.cachedBytes = bytes.length;
    }
    return memoized(this.cached, mapKey(reference), () => parseNode(bytes, reference));
  }
}

const SEEN_MAX = 400_000;

/** True the first time that it is given some bytes. Its memory is bounded, so far repeats may pass again. */
export function noveltyTest(): (bytes: Buffer) => boolean {
  const seen = new Set<string>();
  return (bytes) => {
    if (seen.size >= SEEN_MAX) seen.clear();
    return seen.size < seen.add(mapKey(bytes)).size;
  };
}

/** The reference of a file or, if it is a manifest, of all its nodes and files. Each root may have replicas. */
export async function* rootsUnder(reference: Buffer, fetch: FetchChunks): AsyncGenerator<Buffer> {
  if (await isManifest(await openFile(reference, fetch)))
    yield* new ManifestReader(reference, nodesFrom(fetch)).references();
  else yield reference;
}

/** The addresses of all chunks and parities of a file or, if it is a manifest, of all its nodes and files. */
export async function* addressesUnder(reference: Buffer, fetch: FetchChunks): AsyncGenerator<Buffer[]> {
  const isNew = noveltyTest();
  for await (const { file } of filesUnder(reference, fetch, rethrow)) yield* file?.addresses(isNew) ?? [];
}

/** As `addressesUnder`, with the place that a fetch needs to rebuild them. Each root comes once as a root. */
export async function* placesUnder(
  reference: Buffer,
  fetch: FetchChunks,
  passOver?: PassOver,
): AsyncGenerator<Placed> {
  const [isNew, isNewRoot] = [noveltyTest(), noveltyTest()];
  for await (const { root, file } of filesUnder(reference, fetch, passOver ?? rethrow)) {
    const places = file?.places(isNew, passOver) ?? [
      { addresses: [addressIn(root)], place: 'root' as const },
    ];
    for await (const placed of places)
      if (placed.place !== 'root' || placed.addresses.every(isNewRoot)) yield placed;
  }
}

function rethrow(error: unknown): never {
  throw error;
}

/** `file` is null where its root was passed over. A node that was passed over counts as one without forks. */
async function* filesUnder(
  reference: Buffer,
  fetch: FetchChunks,
  passOver: PassOver,
): AsyncGenerator<{ root: Buffer; file: StoredFile | null }> {
  const open = async (root: Buffer): Promise<{ root: Buffer; file: StoredFile | null }> => ({
    root,
    file: await openFile(root, fetch).catch(passOver),
  });
  const top = await open(reference);
  if (!top.file || !(await isManifest(top.file).catch(passOver))) return yield top;
  const load: LoadNode = async (node) =>
    (await nodesFrom(fetch)(node).catch(passOver)) ??
    serializeNode({ entry: ZERO_HASH, forks: [] }, ZERO_HASH);
  yield* mapAhead(new ManifestReader(reference, load).references(), FORKS_AHEAD, open);
}
