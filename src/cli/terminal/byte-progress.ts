import { withProgress } from './output.ts';

/** Shows a bar for the bytes that `work` reports, and adds their sum to its result as `size`. */
export function withByteProgress<T>(
  title: string,
  total: number | undefined,
  work: (onBytes: (count: number) => void) => Promise<T>,
): Promise<T & { size: number }> {
  return withProgress(title, 'bytes', async (progress) => {
    let size = 0;
    const result = await work((count) => {
      size += count;
      progress(size, Math.max(size, total ?? 0));
    });
    return { ...result, size };
  });
}

/** It opens the source only when the first piece is asked for. */
export async function* counting(
  open: () => AsyncIterable<Buffer>,
  onBytes: (count: number) => void,
): AsyncGenerator<Buffer> {
  for await (const piece of open()) {
    onBytes(piece.length);
    yield piece;
  }
}
