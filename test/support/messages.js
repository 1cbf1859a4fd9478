import { once } from 'node:events';
import { createServer } from 'node:http';
import { WebSocket, WebSocketServer } from 'ws';
import { onCleanup } from '../../harness/cleanup.js';
import { call } from '../../harness/http.js';
import { generateIdentity, SkepClient, signMessage } from '../../src/client/index.ts';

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
    erased: [],
    failure: null,
    get data() {
      return this.messages.map(({ data }) => data);
    },
  };
  subscription.on('error', (error) => seen.errors.push(error)).on('gap', (gap) => seen.gaps.push(gap));
  subscription.on('erased', (erasure) => seen.erased.push(erasure));
  subscription.subscribe({
    next: (message) => seen.messages.push(message),
    error: (error) => {
      seen.failure = error;
    },
  });
  return seen;
}

/** What a subscription from position 0 brings until the present end. */
export async function historyOf(client, stream, options) {
  const subscription = await client.streams.subscribe(stream, { from: 0, live: false, ...options });
  const seen = { data: [], errors: [], gaps: [], erased: [] };
  subscription
    .on('error', ({ reason, position }) => seen.errors.push([reason, position]))
    .on('gap', (gap) => seen.gaps.push(gap))
    .on('erased', ({ from, to }) => seen.erased.push([from, to]));
  for await (const message of subscription)
    seen.data.push('data' in message ? message.data : message.content);
  return seen;
}

/** An encrypted stream with one publisher, and readers who are granted and have joined. */
export async function encryptedStream(nodes, name, { readers = 1, keyType, ...settings } = {}) {
  const { streams } = clientOf(nodes);
  const streamId = await streams.create(name, { encrypted: true, ...settings });
  const warnings = [];
  const user = async (permission) => {
    const identity = generateIdentity(keyType);
    if (permission) await streams.grant(streamId, permission, identity.userId);
    const client = clientOf(nodes, identity, { onWarning: (warning) => warnings.push(warning) });
    return Object.assign(client, { identity, userId: identity.userId });
  };
  const reader = async (options) => {
    const client = await user('subscribe');
    await client.streams.join(streamId, options);
    return client;
  };
  const [publisher, ...joined] = await Promise.all([
    user('publish'),
    ...Array.from({ length: readers }, () => reader()),
  ]);
  const publish = (...items) => Promise.all(items.map((item) => publisher.streams.publish(streamId, item)));
  return { streamId, streams, publisher, publish, readers: joined, reader, user, warnings };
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
