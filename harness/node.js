import { fileURLToPath } from 'node:url';
import { onCleanup, scratchFolder } from './cleanup.js';
import { call } from './http.js';
import { Child } from './processes.js';

export const SKEP = fileURLToPath(new URL('../bin/skep.js', import.meta.url));

/** Bee's least amount: a day at the default block time. */
export const DAY_AMOUNT = 24_000n * 17_280n;

/** Runs the built command to its end. */
export async function skep(args, { program = SKEP, ...options } = {}) {
  const child = new Child(process.execPath, [program, ...args], options);
  const code = await child.exited;
  const { stdout, stderr } = child;
  return { code, stdout, stderr, json: args.includes('--json') && stdout ? JSON.parse(stdout) : undefined };
}

export function flagsOf(options) {
  return Object.entries(options).flatMap(([name, value]) => {
    if (value === undefined) return [];
    return value === true ? [`--${name}`] : [`--${name}`, String(value)];
  });
}

/** A node in a process of its own, on free ports. Options are flags without their dashes, and `program`. */
export class NodeProcess {
  constructor({ program = SKEP, ...options } = {}) {
    this.program = program;
    const ports = { 'api-addr': '127.0.0.1:0', 'nats-port': options['nats-url'] ? undefined : 0 };
    this.options = { ...ports, ...options, 'data-dir': options['data-dir'] ?? scratchFolder() };
    this.dataDir = this.options['data-dir'];
    onCleanup(() => this.child?.kill());
  }

  static start(options, spawnOptions) {
    return new NodeProcess(options).start({}, spawnOptions);
  }

  /** Also starts a stopped node again. */
  async start(changes = {}, { nodeFlags = [], ...spawnOptions } = {}) {
    const args = [...nodeFlags, this.program, 'start', ...this.flags(changes)];
    this.earlierLog = this.log;
    this.child = new Child(process.execPath, args, { ...spawnOptions, owned: true });
    this.api = (await this.child.printed(/API +(\S+)\n[\s\S]*Ctrl-C/))[1];
    if (!args.includes('--api-token-file')) this.overlay = (await this.json('/addresses')).overlay;
    return this;
  }

  /** What it has logged, in all its starts. */
  get log() {
    return (this.earlierLog ?? '') + (this.child?.stderr ?? '');
  }

  /** For a start that is expected to fail. */
  tryStart(changes = {}) {
    return skep(['start', ...this.flags(changes)], { program: this.program });
  }

  flags(changes = {}) {
    return flagsOf({ ...this.options, ...changes });
  }

  /** With the API's token, if the test has set `token`. */
  call(path, options = {}) {
    return call(this.api + path, {
      ...options,
      headers: { ...(this.token && { authorization: `Bearer ${this.token}` }), ...options.headers },
    });
  }

  /** Throws unless the answer is a success. */
  async json(path, options) {
    return (await this.succeed(path, options)).json;
  }

  async succeed(path, options) {
    const response = await this.call(path, options);
    if (response.status >= 300) throw new Error(`${path} answered ${response.status}: ${response.body}`);
    return response;
  }

  /** One JSON-RPC call. Resolves with `{result}` or `{error}`. */
  rpc(method, ...params) {
    return this.json('/rpc', {
      method: 'POST',
      body: JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }),
    });
  }

  status() {
    return this.json('/skep/status');
  }

  async buyBatch(depth = 22, amount = DAY_AMOUNT * 30n) {
    return (await this.json(`/stamps/${amount}/${depth}`, { method: 'POST' })).batchID;
  }

  tryUpload(batch, body, headers = {}) {
    return this.call('/bytes', {
      method: 'POST',
      body,
      headers: { 'swarm-postage-batch-id': batch, ...headers },
    });
  }

  async upload(batch, body, headers) {
    const { status, json } = await this.tryUpload(batch, body, headers);
    if (status !== 201) throw new Error(`The upload got ${status}: ${json?.message}`);
    return json.reference;
  }

  async download(reference, headers) {
    return (await this.succeed(`/bytes/${reference}`, { headers })).body;
  }

  /** The addresses of this node's chunks in one state: reserve, cache or lost. */
  async chunks(state) {
    const addresses = [];
    for (let from = '00'.repeat(32); from; ) {
      const { chunks, next } = await this.json(`/skep/chunks?from=${from}&limit=10000`);
      addresses.push(...chunks.filter((chunk) => chunk.state === state).map(({ address }) => address));
      from = next;
    }
    return addresses;
  }

  skep(...args) {
    return skep([
      ...args,
      '--api',
      this.api,
      ...(this.token ? ['--api-token-file', this.options['api-token-file']] : []),
    ]);
  }

  async audit() {
    const { json, stderr } = await this.skep('audit', '--json');
    if (!json || json.error) throw new Error(`The audit did not run: ${stderr}`);
    return json;
  }

  stop() {
    return this.child.stop();
  }

  kill() {
    return this.child.kill();
  }
}
