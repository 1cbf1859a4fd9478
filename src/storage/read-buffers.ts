/** The most that a long download reads at a time. Parities leave room for fewer leaves in a group. */
const REUSED_BYTES = 512 * 1024;
/** A smaller read would waste most of a buffer, and is left to the garbage collector. */
const REUSED_BYTES_MIN = REUSED_BYTES / 4;
const SPARE_MAX = 24;

const spare: ArrayBufferLike[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** Not cleared. Fresh memory for every read would cost a full garbage collection for every 64 MiB. */
export function takeReadBuffer(bytes: number): Buffer {
  if (bytes < REUSED_BYTES_MIN || bytes > REUSED_BYTES) return Buffer.allocUnsafe(bytes);
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(REUSED_BYTES).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, bytes);
}

/** Takes any view. If it lies in a read buffer, nothing may use that whole buffer afterwards. */
export function reuseReadBuffer({ buffer }: Buffer): void {
  if (lent.delete(buffer) && spare.length < SPARE_MAX) spare.push(buffer);
}
