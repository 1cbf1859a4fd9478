import { Bee } from '@ethersphere/bee-js';
import { DAY_AMOUNT } from '../../harness/node.js';
import { newTenant, ok, post } from './vaults.js';

/** A tenant with a batch of its own. `bee` is bee-js with its token, and `headers` carry that token. */
export async function beeTenant(node, name, quota = null) {
  const tenant = await newTenant(node, name, quota);
  const headers = { authorization: `Bearer ${tenant.token}` };
  const transfer = { type: 'Transfer', token: 'token', to: tenant.account, amount: String(10n ** 20n) };
  await ok(post(node, '/skep/wallet/commands', transfer));
  const { batchID } = await node.json(`/stamps/${DAY_AMOUNT * 30n}/22`, { method: 'POST', headers });
  const { publicKey, pssPublicKey } = await node.json('/addresses', { headers });
  const bee = new Bee(node.api, { headers });
  return { ...tenant, headers, batch: batchID, publicKey, pssPublicKey, bee };
}

/** Uploads under access control. `read` has the headers that a download needs. */
export async function uploadProtected(node, path, batch, body, headers = {}) {
  const answer = await node.succeed(path, {
    method: 'POST',
    body,
    headers: { 'swarm-postage-batch-id': batch, 'swarm-act': 'true', ...headers },
  });
  const { authorization } = headers;
  const { publicKey } = await node.json('/addresses', { headers: authorization && { authorization } });
  const history = answer.headers['swarm-act-history-address'];
  const read = { 'swarm-act-publisher': publicKey, 'swarm-act-history-address': history };
  return { answer, reference: answer.json.reference, history, read };
}
