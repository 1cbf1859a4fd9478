import type { FastifyRequest } from 'fastify';
import { hex0x } from '../../base/bytes.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import type { AppliedReport } from '../../client/session.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type Command, transactionHash } from '../../events/commands.ts';
import { effect } from '../../events/effects.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { requireOwnBatch } from '../bee/batches.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';

export type Applied = LedgerEvent<'CommandApplied'>;

/** The ledger's rules keep a tenant's account to its own tokens, and to the streams that it may manage. */
const TENANT_COMMANDS: Command['type'][] = [
  'Transfer',
  'Approve',
  'Burn',
  'CreateBatch',
  'TopUp',
  'Dilute',
  'SetLabel',
  'CreateStream',
  'UpdateStream',
  'DeleteStream',
  'GrantPermissions',
  'RevokePermissions',
];

/** Sends a command in the name of the cluster's wallet, or for a tenant in that of its own account. */
export async function asCaller(node: SkepNode, request: FastifyRequest, command: Command): Promise<Applied> {
  const [{ messenger, ledger }, tenant] = [node.services, tenantOf(request)];
  if (tenant && !TENANT_COMMANDS.includes(command.type)) throw operatorOnly(`The command ${command.type}`);
  if (tenant && command.type === 'CreateBatch' && !command.owner.equals(ledger.cluster.wallet))
    throw new Refusal(
      'not_permitted',
      `A tenant's batch is stamped by the cluster, so name its wallet, ${hex0x(ledger.cluster.wallet)}, as the owner.`,
    );
  if ('batchId' in command) await requireOwnBatch(node, request, command.batchId);
  // These two take the batch's owner, and cost nothing.
  if (!tenant || command.type === 'Dilute' || command.type === 'SetLabel')
    return (await messenger.ask(VALIDATOR.transact, { command })).event as Applied;

  const { event } = await messenger
    .ask(VALIDATOR.transactAs, { tenant: tenant.name, command })
    .catch((cause) => {
      if (!isRefusal(cause, 'out_of_funds')) throw cause;
      const remedy = `The operator funds a tenant with "skep token transfer ${hex0x(tenant.account)} AMOUNT". A vault needs no tokens.`;
      throw new Refusal('out_of_funds', `${cause.message} ${remedy}`, { cause });
    });
  return event as Applied;
}

export function describeApplied({ cause, sender, effects }: Applied): AppliedReport {
  return {
    txHash: hex0x(transactionHash(cause)),
    sender: hex0x(sender),
    effects: effects.map((each) => effect.toJson(each)),
  };
}
