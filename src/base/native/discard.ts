/** Anything smaller may share its memory: with Node's pool, or with other messages of one socket read. */
const SHARED_BYTES_MAX = 64 * 1024;

/** What is transferred through a closed port is freed. Node 20 has no `ArrayBuffer.transfer`. */
const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Frees the large buffer behind a view now, and leaves all its views empty. Nothing may be reading it.
 * Left to V8, frames that wait for the disk cost a full garbage collection for every 64 MiB.
 */
export function discard(view: Uint8Array): void {
  if (view.buffer.byteLength > SHARED_BYTES_MAX) nowhere.postMessage(null, [view.buffer as ArrayBuffer]);
}
