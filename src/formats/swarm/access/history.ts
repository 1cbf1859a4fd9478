import { hex, ZERO_HASH } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { isRefusal, quote, Refusal } from '../../../base/refusal.ts';
import { ADDRESS_BYTES, addressIn } from '../chunk.ts';
import type { FetchChunks } from '../joiner.ts';
import type { SaveFile } from '../manifest-builder.ts';
import { FORK_TYPES, type Fork, type ManifestNode, parseNode, serializeNode } from '../mantaray.ts';
import type { FileRoot, FileWindow } from '../splitter.ts';
import { HISTORY_NODE_BYTES_MAX } from './limits.ts';
import { readSmallFile } from './small-files.ts';

// A history is a plain manifest in which each path leads to an access table. A path is 2^63 - 1 less the
// Unix second of the change, in decimal, so the newest entry comes first.

const SECONDS_MAX = 2n ** 63n - 1n;
const PATH_DIGITS = 19;
const LIST_METADATA = 'encryptedglref';

export type HistoryEntry = { seconds: bigint; table: Buffer };

const pathAt = (seconds: bigint): string => String(SECONDS_MAX - seconds).padStart(PATH_DIGITS, '0');

/** Reads the header `swarm-act-timestamp`. */
export function parseTimestamp(text: string): bigint {
  if (!/^[+-]?\d{1,19}$/.test(text)) throw badTimestamp(text);
  return requireTimestamp(BigInt(text));
}

function requireTimestamp(seconds: bigint): bigint {
  if (seconds <= 0n || seconds > SECONDS_MAX) throw badTimestamp(String(seconds));
  return seconds;
}

function badTimestamp(text: string): Refusal {
  return new Refusal('malformed', `Invalid timestamp ${quote(text)}: give Unix seconds, greater than 0.`);
}

/** Reads a history that anybody may have made. No entry lies more than 20 nodes deep, which bounds each step. */
export class History {
  constructor(
    readonly reference: Buffer,
    private readonly fetch: FetchChunks,
  ) {}

  /** The newest entry that is not after `seconds`, or else the oldest. Without a time it is the newest of all. */
  async entryAt(seconds: bigint = SECONDS_MAX): Promise<HistoryEntry> {
    for await (const entry of this.entriesAround(seconds)) return entry;
    throw this.notFound('has no entries');
  }

  /** Every entry: backwards in time from `seconds`, and then forwards from there. */
  async *entriesAround(seconds: bigint = SECONDS_MAX): AsyncGenerator<HistoryEntry> {
    const bound = pathAt(requireTimestamp(seconds));
    yield* this.walk(this.reference, '', bound, 'older');
    yield* this.walk(this.reference, '', bound, 'newer');
  }

  /** `path` is that of the node itself. Paths that are no part of a history are refused. */
  async node(reference: Buffer, path: string): Promise<ManifestNode> {
    if (reference.length !== ADDRESS_BYTES) throw this.invalid('it is encrypted');
    const bytes = await readSmallFile(reference, this.fetch, HISTORY_NODE_BYTES_MAX).catch((error) => {
      throw isRefusal(error, 'not_found') ? this.notFound('was not found', error) : error;
    });
    if (!bytes) throw this.invalid(`a part of it has more than ${HISTORY_NODE_BYTES_MAX} bytes`);
    const node = parseNode(bytes, reference);
    const isDigits = ({ prefix }: Fork): boolean =>
      /^\d+$/.test(prefix.toString('latin1')) && path.length + prefix.length <= PATH_DIGITS;
    if (!node.forks.every(isDigits)) throw this.invalid('its paths are not times');
    const isWhole =
      path.length === PATH_DIGITS
        ? node.entry.length === ADDRESS_BYTES && BigInt(path) < SECONDS_MAX
        : path === '' || node.forks.length > 0;
    if (!isWhole) throw this.invalid('one of its paths is no time that leads to a table');
    return node;
  }

  /** The entry at `bound` itself counts as older. Subtrees on the other side of it are not loaded. */
  private async *walk(
    reference: Buffer,
    path: string,
    bound: string,
    side: 'older' | 'newer',
  ): AsyncGenerator<HistoryEntry> {
    const { entry, forks } = await this.node(reference, path);
    if (path.length === PATH_DIGITS) yield { seconds: SECONDS_MAX - BigInt(path), table: entry };
    for (const fork of side === 'older' ? forks : forks.toReversed()) {
      const next = path + fork.prefix.toString('latin1');
      const isWanted =
        side === 'older' ? next.padEnd(PATH_DIGITS, '9') >= bound : next.padEnd(PATH_DIGITS, '0') < bound;
      if (isWanted) yield* this.walk(fork.reference, next, bound, side);
    }
  }

  private notFound(problem: string, cause?: Refusal): Refusal {
    const remedy = 'Check its address: its batch may also have expired.';
    return new Refusal('not_found', `The history ${hex(this.reference)} ${problem}. ${remedy}`, { cause });
  }

  private invalid(problem: string): Refusal {
    return new Refusal(
      'invalid_manifest',
      `${hex(addressIn(this.reference))} is no access history: ${problem}. Give the history's address ` +
        'that the upload or /grantee answered with.',
    );
  }
}

/** `list` is the enciphered reference of the grantee list, where the change made one. */
export type NewEntry = HistoryEntry & { list: Buffer | null };

/**
 * Saves a history with one more entry, for a second that has none yet. As in Bee, only the nodes on the way
 * to that entry are written again, and the rest are shared with the history before.
 */
export async function* saveHistory(
  before: History | null,
  { seconds, table, list }: NewEntry,
  save: SaveFile,
): AsyncGenerator<FileWindow, FileRoot> {
  const path = pathAt(requireTimestamp(seconds));
  const saveNode = (entry: Buffer, forks: Fork[]): AsyncGenerator<FileWindow, FileRoot> =>
    save([serializeNode({ entry, forks }, ZERO_HASH)]);
  const leaf = {
    type: FORK_TYPES.value | (list ? FORK_TYPES.metadata : 0),
    reference: (yield* saveNode(table, [])).reference,
    metadata: list && { [LIST_METADATA]: hex(list) },
  };

  async function* saveInner(forks: Fork[], depth: number): AsyncGenerator<FileWindow, FileRoot> {
    const rest = Buffer.from(path.slice(depth));
    if (rest.length === 0) throw new Error(`The history has an entry for second ${seconds} already.`);
    const shared = forks.find(({ prefix }) => prefix[0] === rest[0]);
    let added: Fork = { ...leaf, prefix: rest };
    if (shared && before) {
      const parting = shared.prefix.findIndex((digit, index) => digit !== rest[index]);
      const prefix = parting < 0 ? shared.prefix : shared.prefix.subarray(0, parting);
      const below =
        parting < 0
          ? (await before.node(shared.reference, path.slice(0, depth + prefix.length))).forks
          : [{ ...shared, prefix: shared.prefix.subarray(parting) }];
      const { reference } = yield* saveInner(below, depth + prefix.length);
      added = { type: FORK_TYPES.edge, prefix, reference, metadata: null };
    }
    const all = [...forks.filter((fork) => fork !== shared), added];
    return yield* saveNode(
      ZERO_HASH,
      all.sort((one, other) => at(one.prefix, 0) - at(other.prefix, 0)),
    );
  }

  return yield* saveInner(before ? (await before.node(before.reference, '')).forks : [], 0);
}
