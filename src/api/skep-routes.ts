import { manifest } from '../audit/manifest.ts';
import type { Json } from '../events/codec.ts';
import { entryToJson } from '../events/entry.ts';
import { EMPTY, hex, parseHex } from '../formats/bytes.ts';
import { manifestOf, PAGE_MESSAGES_MAX, readLogPage } from '../node/log-access.ts';
import { membersOf, statusOf } from '../node/status.ts';
import { parseSwitch, wholeNumber } from '../node/units.ts';
import { isRefusal } from '../refusal.ts';
import { param, query } from './requests.ts';
import type { Routes } from './routes.ts';

const CHUNKS_PAGE_MAX = 10_000;

export const skepRoutes: Routes = {
  'GET /skep/status': (node) => statusOf(node),

  'GET /skep/logs': async ({ parts }) => manifest.toJson(await manifestOf(parts)),

  'GET /skep/logs/:log/entries': async ({ parts }, request) => {
    const from = query(request, 'from', wholeNumber(0)) ?? 0;
    const limit = query(request, 'limit', wholeNumber(1, PAGE_MESSAGES_MAX)) ?? PAGE_MESSAGES_MAX;
    const decode = query(request, 'decode', parseSwitch);
    const { messages, end } = await readLogPage(parts, param(request, 'log'), from, limit);
    const entries = messages.map(({ position, receivedAt, bytes }) => ({
      position,
      receivedAt,
      bytes: bytes?.toString('base64') ?? null,
      ...(decode && bytes ? decoded(bytes) : {}),
    }));
    return { entries, next: from + entries.length, end };
  },

  'GET /skep/chunks': async ({ parts: { localstore } }, request) => {
    const from = query(request, 'from', (text) => parseHex(text, 32, 'address')) ?? EMPTY;
    const limit = query(request, 'limit', wholeNumber(1, CHUNKS_PAGE_MAX)) ?? 1000;
    const addresses = await localstore.addresses('retrieval', from, limit + 1);
    const [next] = addresses.splice(limit);
    const locations = await localstore.locate(addresses);
    const chunks = addresses.flatMap((address, index) => {
      const location = locations[index];
      if (!location) return [];
      return {
        address: hex(address),
        state: location.slot === null ? 'lost' : location.cached ? 'cache' : 'reserve',
      };
    });
    return { chunks, next: next ? hex(next) : null };
  },

  'GET /skep/members': async (node) => {
    await node.freshenLedger();
    return { members: membersOf(node.parts) };
  },
};

function decoded(bytes: Buffer): { entry: Json } | { problem: string } {
  try {
    return { entry: entryToJson(bytes) };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return { problem: error.message };
  }
}
