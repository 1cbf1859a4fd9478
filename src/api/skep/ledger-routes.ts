import type { FastifyRequest } from 'fastify';
import { hex, hex0x, parseHex, ZERO_HASH } from '../../base/bytes.ts';
import { wholeNumber } from '../../base/text/units.ts';
import type { StateInfo } from '../../client/proven-state.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { decodeJson } from '../../codec/codec.ts';
import { command, signedCommand } from '../../events/commands.ts';
import { rangeProof } from '../../events/sync-statements.ts';
import { chainIdOf } from '../../formats/ethereum/contracts.ts';
import { proveRange, RANGE_LEAVES_MAX } from '../../formats/ethereum/trie.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { holdingsOf } from '../../projections/ledger/holdings.ts';
import type { Block } from '../../projections/ledger/rows.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';
import { jsonBodyOf, param, query } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { type Applied, asCaller, describeApplied } from './wallet.ts';

/** Skep's own routes to the ledger: its state, and commands. */
export const ledgerRoutes: Routes = {
  'GET /skep/state': async (node, request): Promise<StateInfo> => {
    const { index, stateRoot } = await blockQuery(node, request);
    const { genesis, pruner, cluster } = node.services.ledger;
    const chainId = String(chainIdOf(genesis));
    return {
      block: index,
      stateRoot: hex0x(stateRoot),
      oldestBlock: pruner.oldest,
      genesis: hex(genesis),
      chainId,
      wallet: hex0x(cluster.wallet),
    };
  },

  'GET /skep/state/range': async (node, request) => {
    const address = query(request, 'address', (text) => parseHex(text, 20, 'address'));
    const from = query(request, 'from', (text) => parseHex(text, 32, 'key')) ?? ZERO_HASH;
    const limit = query(request, 'limit', wholeNumber(1, RANGE_LEAVES_MAX)) ?? RANGE_LEAVES_MAX;
    const state = node.services.ledger.stateAt(await blockQuery(node, request));
    const root = address ? (await state.account(address)).storageRoot : state.root;
    return rangeProof.toJson(await proveRange(state.nodes, root, from, limit));
  },

  'GET /skep/accounts/:address': forTenants(async (node, request) => {
    const address = parseHex(param(request, 'address'), 20, 'address');
    if (tenantOf(request)?.account.equals(address) === false) throw operatorOnly("Another's account");
    const state = node.services.ledger.stateAt(await blockQuery(node, request));
    const { nonce, balance } = await holdingsOf(state, address);
    return { address: hex0x(address), nonce, balance: String(balance) };
  }),

  'POST /skep/commands': async ({ services }, request, reply) => {
    const signed = decodeJson(signedCommand, await jsonBodyOf(request), 'body');
    const { event } = await services.messenger.ask(VALIDATOR.command, { signed });
    return reply.code(201).send(describeApplied(event as Applied));
  },

  'POST /skep/wallet/commands': forTenants(async (node, request, reply) =>
    reply
      .code(201)
      .send(
        describeApplied(
          await asCaller(node, request, decodeJson(command, await jsonBodyOf(request), 'body')),
        ),
      ),
  ),
};

async function blockQuery(node: SkepNode, request: FastifyRequest): Promise<Block> {
  await node.freshenLedger();
  return node.services.ledger.retainedBlock(query(request, 'block', wholeNumber(0)));
}
