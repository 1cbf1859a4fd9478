import type { WebSocket } from 'ws';

/**
 * A socket's frames until it closes. It is paused while any is unread. Call this before the first can arrive.
 */
export function framesOf(socket: WebSocket): AsyncGenerator<Buffer> {
  const unread: Buffer[] = [];
  let isClosed = false;
  let wake = (): void => {};
  socket.on('message', (frame: Buffer) => {
    unread.push(frame);
    socket.pause();
    wake();
  });
  socket.on('error', () => {}); // A close follows.
  socket.once('close', () => {
    isClosed = true;
    wake();
  });
  return (async function* () {
    while (unread.length > 0 || !isClosed) {
      if (unread.length > 0) {
        yield unread.shift() as Buffer;
      } else {
        socket.resume();
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
    }
  })();
}
