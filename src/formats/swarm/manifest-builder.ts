import { asBuffer, type ByteSource, EMPTY, mapKey, ZERO_HASH } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import {
  FORK_TYPES,
  type Fork,
  type Metadata,
  NODE_BYTES_MAX,
  PREFIX_BYTES_MAX,
  serializeNode,
} from './mantaray.ts';
import type { FileRoot, FileWindow } from './splitter.ts';

export const PATH_BYTES_MAX = 4096;
export const CONTENT_TYPE_BYTES_MAX = 256;
export const MANIFEST_FILES_MAX = 100_000;
/** Long paths take a node for each 30 bytes. */
export const MANIFEST_NODES_MAX = 300_000;

/** The keys of metadata. Those that begin with `skep` are for what `skep put` keeps beyond Bee's. */
export const META = {
  contentType: 'Content-Type',
  filename: 'Filename',
  indexDocument: 'website-index-document',
  errorDocument: 'website-error-document',
  feedOwner: 'swarm-feed-owner',
  feedTopic: 'swarm-feed-topic',
  feedType: 'swarm-feed-type',
  link: 'skep-link',
  executable: 'skep-executable',
  folder: 'skep-folder',
  mode: 'skep-mode',
} as const;

/** Where a manifest says things of itself. */
export const ROOT_PATH = '/';

/** Stores bytes as a file, giving out its windows, and returns its reference. */
export type SaveFile = (source: ByteSource) => AsyncGenerator<FileWindow, FileRoot>;

/** Paths are latin1 strings of their UTF-8 bytes, which takes a fraction of a Buffer's memory. */
type Node = {
  prefix: string;
  entry: Buffer | null;
  metadata: Metadata | null;
  hasSeparator: boolean;
  referenceBytes: number;
  forks: Node[];
};

/** Builds the manifest that Bee would for the same paths in the same order. */
export class ManifestBuilder {
  private readonly root: Node = {
    prefix: '',
    entry: null,
    metadata: null,
    hasSeparator: false,
    referenceBytes: 0,
    forks: [],
  };
  nodeCount = 0;

  /** `entry` is a file's reference, or empty. */
  add(path: string, entry: Buffer, metadata: Metadata): void {
    let [node, rest] = [this.root, mapKey(Buffer.from(path))];
    for (;;) {
      node.referenceBytes ||= entry.length;
      if (rest === '') break;
      node = this.descend(node, rest);
      rest = rest.slice(node.prefix.length);
    }
    Object.assign(node, { entry, metadata });
  }

  /** Encrypted manifests are obfuscated too, as Bee's are. */
  save(saveFile: SaveFile, { encrypt }: { encrypt: boolean }): AsyncGenerator<FileWindow, FileRoot> {
    async function* saveNode({
      entry,
      referenceBytes,
      forks: children,
    }: Node): AsyncGenerator<FileWindow, FileRoot> {
      const forks: Fork[] = [];
      for (const child of children.sort(
        (one, other) => one.prefix.charCodeAt(0) - other.prefix.charCodeAt(0),
      )) {
        const { reference } = yield* saveNode(child);
        forks.push({
          type: typeOf(child),
          prefix: Buffer.from(child.prefix, 'latin1'),
          reference,
          metadata: child.metadata,
        });
      }
      const key = encrypt ? asBuffer(crypto.getRandomValues(new Uint8Array(32))) : ZERO_HASH;
      const bytes = serializeNode({ entry: Buffer.concat([entry ?? EMPTY], referenceBytes), forks }, key);
      if (bytes.length > NODE_BYTES_MAX)
        throw new Refusal(
          'too_large',
          'The names and types of these files do not fit a manifest node. Shorten them.',
        );
      return yield* saveFile([bytes]);
    }
    return saveNode(this.root);
  }

  /** The child on the way to `rest`, made or split off if need be. */
  private descend(parent: Node, rest: string): Node {
    const place = parent.forks.findIndex(({ prefix }) => prefix[0] === rest[0]);
    const existing = parent.forks[place];
    if (!existing) {
      const added = this.nodeWith(rest.slice(0, PREFIX_BYTES_MAX), parent);
      parent.forks.push(added);
      return added;
    }
    let shared = 0;
    while (shared < existing.prefix.length && existing.prefix[shared] === rest[shared]) shared++;
    let child = existing;
    if (shared < existing.prefix.length) {
      child = { ...this.nodeWith(rest.slice(0, shared), parent), forks: [existing] };
      existing.prefix = existing.prefix.slice(shared);
      existing.hasSeparator = existing.prefix.indexOf('/') > 0;
      parent.forks[place] = child;
    }
    // Bee looks at all that is left of the latest path here, and not only at the prefix.
    child.hasSeparator = rest.indexOf('/') > 0;
    return child;
  }

  private nodeWith(prefix: string, { referenceBytes }: Node): Node {
    if (++this.nodeCount > MANIFEST_NODES_MAX)
      throw new Refusal(
        'too_large',
        `These paths take more than ${MANIFEST_NODES_MAX} manifest nodes. Split the collection.`,
      );
    return {
      prefix,
      entry: null,
      metadata: null,
      hasSeparator: prefix.indexOf('/') > 0,
      referenceBytes,
      forks: [],
    };
  }
}

function typeOf({ entry, forks, hasSeparator, metadata }: Node): number {
  const { value, edge, separator, metadata: described } = FORK_TYPES;
  return (
    (entry ? value : 0) |
    (forks.length > 0 ? edge : 0) |
    (hasSeparator ? separator : 0) |
    (metadata ? described : 0)
  );
}
