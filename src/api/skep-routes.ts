import type { FastifyRequest } from 'fastify';
import { VALIDATOR } from '../actors/protocol/endpoints.ts';
import { manifest } from '../audit/manifest.ts';
import { collect } from '../collections.ts';
import { ledgerEvent } from '../events/catalogue.ts';
import { decodeJson, type Json } from '../events/codec.ts';
import { signedCommand } from '../events/commands.ts';
import { entryToJson } from '../events/entry.ts';
import { EMPTY, hex, hex0x, parseHex } from '../formats/bytes.ts';
import { manifestOf, PAGE_MESSAGES_MAX, readLogPage } from '../node/log-access.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { membersOf, statusOf } from '../node/status.ts';
import { parseSwitch, wholeNumber } from '../node/units.ts';
import { CONTRACTS, TOKEN_SLOTS } from '../projections/ledger/contracts.ts';
import { isRefusal, messageOf, Refusal } from '../refusal.ts';
import { bodyOf, param, query } from './requests.ts';
import type { Routes } from './routes.ts';

const COMMAND_BYTES_MAX = 16 * 1024;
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

  'POST /skep/members/:overlay/drain': (node, request) => sendOff(node, request, 'Drain'),

  'DELETE /skep/members/:overlay': (node, request) => sendOff(node, request, 'Remove'),

  'GET /skep/accounts/:address': async (node, request) => {
    const address = parseHex(param(request, 'address'), 20, 'address');
    await node.freshenLedger();
    const state = node.parts.ledger.state();
    const balance = await state.read(CONTRACTS.token, TOKEN_SLOTS.balance(address));
    return { address: hex0x(address), nonce: await state.nonceOf(address), balance: String(balance) };
  },

  'POST /skep/commands': async ({ parts }, request, reply) => {
    const signed = decodeJson(signedCommand, await jsonBodyOf(request), 'body');
    const { event } = await parts.messenger.ask(VALIDATOR.command, { signed });
    return reply.code(201).send({ event: ledgerEvent.toJson(event) });
  },
};

async function sendOff(
  { parts }: SkepNode,
  request: FastifyRequest,
  type: 'Drain' | 'Remove',
): Promise<object> {
  const overlay = parseHex(param(request, 'overlay'), 32, 'overlay address');
  const { event } = await parts.messenger.ask(VALIDATOR.transact, { command: { type, overlay } });
  return { event: ledgerEvent.toJson(event) };
}

async function jsonBodyOf(request: FastifyRequest): Promise<unknown> {
  const body = Buffer.concat(
    await collect(bodyOf(request, COMMAND_BYTES_MAX, 'a command has at most 16 KiB')),
  );
  try {
    return JSON.parse(new TextDecoder().decode(body));
  } catch (cause) {
    throw new Refusal('malformed', `The body is not JSON: ${messageOf(cause)}`, { cause });
  }
}

function decoded(bytes: Buffer): { entry: Json } | { problem: string } {
  try {
    return { entry: entryToJson(bytes) };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return { problem: error.message };
  }
}
