import { hex0x } from '../../base/bytes.ts';
import { VERSION } from '../../base/version.ts';
import { CONTRACTS, chainIdOf } from '../../formats/ethereum/contracts.ts';
import { quantity, readData } from '../../formats/ethereum/ethereum-json.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { textBodyOf } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { chainMethods } from './chain-methods.ts';
import { feeHistory } from './fee-history.ts';
import { answerRpc, type Methods } from './json-rpc.ts';
import { stateMethods } from './state-methods.ts';
import { TransactionSender } from './transaction-sender.ts';

const BODY_KIB_MAX = 1024;

const methodsByNode = new WeakMap<SkepNode, Methods>();

export const rpcRoutes: Routes = {
  'POST /rpc': async (node, request, reply) => {
    const body = await textBodyOf(request, BODY_KIB_MAX);
    const methods = methodsByNode.get(node) ?? methodsOf(node);
    methodsByNode.set(node, methods);
    // Behind a load balancer, a receipt must be there through any node.
    let freshening: Promise<void> | undefined;
    const beforeRead = (): Promise<void> => {
      freshening ??= node.freshenLedger();
      return freshening;
    };
    const answer = await answerRpc(body, methods, {
      write: 'eth_sendRawTransaction',
      beforeRead,
      logger: node.services.logger,
    });
    return answer === null ? reply.code(204).send() : reply.type('application/json').send(answer);
  },
};

function methodsOf({ services }: SkepNode): Methods {
  const { ledger } = services;
  const sender = new TransactionSender(services);
  const { token, postage, legacyToken, migrator, staking, chequebooks } = CONTRACTS;
  return {
    ...chainMethods(ledger),
    ...stateMethods(services, sender),
    eth_sendRawTransaction: async ([raw]) => hex0x(await sender.send(readData(raw, 'transaction'))),
    eth_chainId: () => quantity(chainIdOf(ledger.genesis)),
    net_version: () => String(chainIdOf(ledger.genesis)),
    web3_clientVersion: () => `Skep/${VERSION}`,
    eth_syncing: () => false,
    eth_accounts: () => [],
    eth_gasPrice: () => '0x0',
    eth_maxPriorityFeePerGas: () => '0x0',
    eth_feeHistory: (params) => feeHistory(ledger, params),
    skep_contracts: () => ({
      token: hex0x(token),
      postage: hex0x(postage),
      legacyToken: hex0x(legacyToken),
      migrator: hex0x(migrator),
      staking: hex0x(staking),
      chequebooks: hex0x(chequebooks),
    }),
  };
}
