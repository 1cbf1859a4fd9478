import { once } from 'node:events';
import { createServer } from 'node:http';
import { WebSocket, WebSocketServer } from 'ws';
import { onCleanup } from '../../harness/cleanup.js';
import { call } from '../../harness/http.js';
import { SkepClient, signMessage } from '../../src/client/index.ts';

/** A client whose subscriptions end with the test. */
export function clientOf(nodes, identity, options = {}) {
  const ended = new AbortController();
  onCleanup(() => ended.abort());
  return new SkepClient({
    url: [nodes].flat().map(({ api }) => api),
    auth: identity && { identity },
    signal: ended.signal,
    ...options,
  });
}

/** Message `number` of one chain, with that number as its content. */
export function chainOf(identity, genesis, streamId, changes = {}) {
  const refOf = (number) => ({ timestamp: 1000 + number, sequenceNumber: 0 });
  return (number, more = {}) =>
    signMessage(identity, genesis, {
      streamId,
      ...refOf(number),
      prevMsgRef: number > 1 ? refOf(number - 1) : null,
      msgChainId: 'chain',
      content: Buffer.from(String(number)),
      ...changes,
      ...more,
    });
}

/** Each message's status, or the reason of its refusal. */
export async function post(node, messages) {
  return (await node.json('/skep/messages', { method: 'POST', body: JSON.stringify(messages) })).map(
    ({ status, reason }) => reason ?? status,
  );
}

/** Gathers what a subscription brings, as an observer. */
export function watch(subscription) {
  const seen = {
    messages: [],
    errors: [],
    gaps: [],
    failure: null,
    get data() {
      return this.messages.map(({ data }) => data);
    },
  };
  subscription.on('error', (error) => seen.errors.push(error)).on('gap', (gap) => seen.gaps.push(gap));
  subscription.subscribe({
    next: (message) => seen.messages.push(message),
    error: (error) => {
      seen.failure = error;
    },
  });
  return seen;
}

export async function openSocket(node, path, options) {
  const socket = new WebSocket(node.api + path, options);
  onCleanup(() => socket.terminate());
  const frames = [];
  socket.on('message', (frame) => frames.push(frame));
  await once(socket, 'open');
  return { socket, frames };
}

/** Stands between a client and a node, and changes the pages and answers that pass. */
export async function lyingServer(node, { page = (json) => json, answer = (_, body) => body }) {
  const server = createServer(async (request, response) => {
    const { status, body } = await call(node.api + request.url, {
      method: request.method,
      headers: request.headers,
      body: request,
    });
    response.writeHead(status).end(await answer(request.url, body));
  });
  const sockets = new WebSocketServer({ server }).on('connection', (near, { url, headers }) => {
    const far = new WebSocket(node.api + url, {
      headers: headers['skep-reader'] ? { 'skep-reader': headers['skep-reader'] } : {},
    });
    far.on('message', (frame) => near.send(JSON.stringify(page(JSON.parse(frame))))).on('error', () => {});
    near.on('close', () => far.terminate());
  });
  onCleanup(() => {
    for (const socket of sockets.clients) socket.terminate();
    server.close().closeAllConnections();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { api: `http://127.0.0.1:${server.address().port}` };
}
