import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The routes of one vault, through one node, with the token of an access key if one is given. */
export function vaultAt(node, name, token) {
  const call = (method, path, query = {}, { headers, body } = {}) => {
    const given = Object.entries(query).map(([field, value]) => `${field}=${encodeURIComponent(value)}`);
    return node.call(`/skep/vaults/${name}${path}?${given.join('&')}`, {
      method,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
      body: body?.constructor === Object ? JSON.stringify(body) : body,
    });
  };
  return {
    name,
    call,
    create: (body = {}) => call('POST', '', {}, { body }),
    show: () => call('GET', ''),
    update: (body) => call('PATCH', '', {}, { body }),
    delete: () => call('DELETE', ''),
    put: (key, body, headers) => call('PUT', '/object', { key }, { body, headers }),
    get: (key, query, headers) => call('GET', '/object', { key, ...query }, { headers }),
    stat: (key, query) => call('GET', '/version', { key, ...query }),
    list: (query) => call('GET', '/objects', query),
    remove: (key, query) => call('DELETE', '/object', { key, ...query }),
    retain: (key, body, query) => call('PUT', '/retention', { key, ...query }, { body }),
    hold: (key, legalHold, query) => call('PUT', '/legal-hold', { key, ...query }, { body: { legalHold } }),
    erase: (key, query) => call('POST', '/erase', { key, ...query }, { body: { reason: 'on request' } }),
    receipt: (key, query) => call('GET', '/receipt', { key, ...query }),
  };
}

/** The answer's JSON. It throws unless that is a success. */
export async function ok(answering) {
  const { status, json, body } = await answering;
  if (status >= 300) throw new Error(`The node answered ${status}: ${body}`);
  return json ?? body;
}

/** `ok`, or the reason of the refusal. */
export async function outcomeOf(answering) {
  const { status, json } = await answering;
  return status < 300 ? 'ok' : json.reason;
}

export const post = (node, path, body = {}, method = 'POST') =>
  node.call(path, { method, body: JSON.stringify(body) });

export async function newTenant(node, name, quota = null) {
  const tenant = await ok(post(node, `/skep/tenants/${name}`, { quota }));
  return { ...tenant, ...(await ok(post(node, '/skep/access-keys', { tenant: name }))) };
}

export const inDays = (days) => new Date(Date.now() + days * 86_400_000).toISOString();

/** The files under these folders that have the start of any of the content's chunks. */
export function filesHolding(folders, content) {
  const needles = [];
  for (let start = 0; start + 32 <= content.length; start += 4096)
    needles.push(content.subarray(start, start + 32));
  return folders
    .flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter((path) => {
      const bytes = readUnlessGone(path);
      return needles.some((needle) => bytes.includes(needle));
    });
}

/** RocksDB and NATS delete files of their own while they run. */
function readUnlessGone(path) {
  try {
    return readFileSync(path);
  } catch (error) {
    if (error.code === 'ENOENT') return Buffer.alloc(0);
    throw error;
  }
}

/** An enabled rule for every key, which does only what `terms` say. */
export function lifecycleRule(terms) {
  const filter = { prefix: '', hasBarePrefix: false, tags: [], largerThan: null, smallerThan: null };
  const actions = {
    currentDays: null,
    currentDate: null,
    removesLoneMarkers: false,
    noncurrentDays: null,
    noncurrentKept: null,
    abortDays: null,
  };
  return { id: 'rule', isEnabled: true, ...filter, ...actions, ...terms };
}
