import type { ByteSource } from '../../base/bytes.ts';
import { at, slices } from '../../base/collections.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import { counterpartOf, type RootCopy } from '../../formats/swarm/redundancy/root-copy.ts';
import { type FileWindow, type SplitOptions, splitFile } from '../../formats/swarm/splitter.ts';
import { RUN_SLOTS_MAX } from '../../formats/swarm/stamp.ts';

/** `copies` are the roots among its chunks that have a second copy, which must go on record. */
export type UploadWindow = FileWindow & { copies?: RootCopy[] };

/** A file's chunks as they are stored: with the copy of its root, in windows that each fit one stamp run. */
export function windowsOfFile(
  source: ByteSource,
  hasher: Hasher,
  leavesPerWindow: () => number,
  options: SplitOptions,
): AsyncGenerator<UploadWindow> {
  const { redundancyLevel: level = 0 } = options;
  const windows = splitFile(source, hasher, leavesPerWindow, options);
  return level === 0 ? windows : withRootCopy(windows, level, hasher);
}

async function* withRootCopy(
  windows: AsyncIterable<FileWindow>,
  level: RedundancyLevel,
  hasher: Hasher,
): AsyncGenerator<UploadWindow> {
  for await (const window of windows) {
    if (!window.root) {
      yield* fitted(window);
      continue;
    }
    // The root is the last chunk, and stays so, since that is how a stamp run is known to end a file.
    const root = at(window.chunks, window.chunks.length - 1);
    const copy = await counterpartOf(root, hasher);
    const chunks = [...window.chunks.slice(0, -1), copy, root];
    yield* fitted({ ...window, chunks, copies: [{ root: root.address, copy: copy.address, level }] });
  }
}

/** Each height of a tall tree may add a group's parities. The leaves come first, so the first part has them all. */
function fitted(window: UploadWindow): UploadWindow[] {
  if (window.chunks.length <= RUN_SLOTS_MAX) return [window];
  const { chunks, blocks, ...ending } = window;
  return [...slices(chunks, RUN_SLOTS_MAX)].map((some, index, { length }) => ({
    chunks: some,
    ...(index === 0 && { blocks }),
    ...(index === length - 1 && ending),
  }));
}
