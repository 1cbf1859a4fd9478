import { collect } from '../../../base/collections.ts';
import { type FetchChunks, openFile } from '../joiner.ts';

/** A whole file, or null if its root claims more than `bytesMax`. Nothing under such a root is fetched. */
export async function readSmallFile(
  reference: Buffer,
  fetch: FetchChunks,
  bytesMax: number,
): Promise<Buffer | null> {
  const file = await openFile(reference, fetch);
  return file.size > bytesMax ? null : Buffer.concat(await collect(file.read()));
}
