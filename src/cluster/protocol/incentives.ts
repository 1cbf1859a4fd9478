import { hash32, signature, uint, uint256 } from '../../codec/codec.ts';
import { list } from '../../codec/composite.ts';
import { signedCommand } from '../../events/commands.ts';
import { ledgerEvent } from '../../events/ledger.ts';
import { cheque } from '../../formats/swarm/incentives/cheque.ts';
import { opening, WITNESSES } from '../../formats/swarm/incentives/inclusion.ts';
import { endpointsOf } from './endpoint.ts';

const validator = endpointsOf('validator');
const signed = { sender: hash32, proof: signature };

export const SWAP = {
  /** A debtor asks for its allowance, up to a total of `wanted`. The reply has the totals that it has been let off and has paid. */
  refresh: validator('swap-refresh', { ...signed, wanted: uint }, { allowance: uint, received: uint256 }),
  /** The cheque's own signature shows that the peer sent it. */
  pay: validator('swap-pay', { peer: hash32, cheque }, {}),
  /** Cashes the latest cheque from this peer. */
  cashOut: validator('swap-cash-out', { peer: hash32 }, { event: ledgerEvent }),
  /** Pays the cluster's wallet out of this node's chequebook. */
  withdraw: validator('swap-withdraw', { amount: uint256 }, { event: ledgerEvent }),
};

export const GAME = {
  /** A winner's claim, with the content that its proofs show. That is checked, and written nowhere. */
  judge: validator('game-judge', { signed: signedCommand, openings: list(opening, WITNESSES) }, {}),
  /** How long this node's last sample took, or 0. */
  lastSample: validator('game-last-sample', {}, { microseconds: uint }, 3000),
};
