import { collect, oneAhead } from '../../base/collections.ts';
import type { OpenedFile } from '../files/folder-scan.ts';
import { changeBetween, type SourceChanges } from '../files/source-changes.ts';
import { contentOf, READ_BYTES } from '../files/source-files.ts';

/** What `put --to` sends. A function reads it anew for each try, and a stream can be sent only once. */
export type LocalContent = {
  data: Buffer | AsyncIterable<Buffer> | (() => AsyncIterable<Buffer>);
  /** Undefined unless it is certain. */
  size: number | undefined;
};
export type FileContent = LocalContent & { data: Buffer | (() => AsyncIterable<Buffer>) };

/**
 * A small file is read at once, and a large one when it is needed, so the caller keeps it open. A change is
 * recorded before the content ends, so that a refusal keeps the upload from completing.
 */
export async function contentOfFile(
  { handle, stats }: OpenedFile,
  name: string,
  changes: SourceChanges,
): Promise<FileContent> {
  async function* read(): AsyncGenerator<Buffer> {
    yield* oneAhead(contentOf(handle, stats.size, { fromStart: true }));
    changes.record(name, changeBetween(stats, await handle.stat()));
  }
  if (stats.size > READ_BYTES) return { data: read, size: changes.areAllowed ? undefined : stats.size };
  const data = Buffer.concat(await collect(read()));
  return { data, size: data.length };
}

/** Reads the start now. So input that cannot be read fails early, and short input can be sent again. */
export async function contentOfStream(stream: AsyncIterable<Buffer>): Promise<LocalContent> {
  const pieces = stream[Symbol.asyncIterator]();
  const start: Buffer[] = [];
  for (let size = 0; size <= READ_BYTES; ) {
    const { done, value } = await pieces.next();
    if (done) return { data: Buffer.concat(start), size };
    start.push(value);
    size += value.length;
  }
  async function* all(): AsyncGenerator<Buffer> {
    yield* start.splice(0);
    yield* { [Symbol.asyncIterator]: () => pieces };
  }
  return { data: all(), size: undefined };
}
