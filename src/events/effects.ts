import { account, bool, hash32, uint, uint256, type Value } from '../codec/codec.ts';
import { union } from '../codec/composite.ts';
import { streamId } from '../formats/streams/message.ts';
import {
  accessKeyId,
  accessKeyTerms,
  callData,
  guardedName,
  label,
  streamProtection,
  streamSettings,
  tenantName,
  tenantSettings,
  tokenName,
  vaultSettings,
} from './commands.ts';
import { listedChunks, offence, outcome, overlays, phase } from './game.ts';
import { vaultName } from './vaults.ts';

const roleChange = { contract: guardedName, role: hash32, account, sender: account };

/** What a command did. Its effects say all that it changed, but for its sender's nonce. */
export const effect = union({
  MemberJoined: [1, { signer: account, overlay: hash32, light: bool, checkpointKey: hash32 }],
  MemberDraining: [2, { overlay: hash32 }],
  MemberRemoved: [3, { overlay: hash32 }],
  AccountTouched: [4, { account }],
  RulesUpgraded: [5, { rulesVersion: uint }],

  BatchCreated: [
    10,
    {
      batchId: hash32,
      owner: account,
      depth: uint,
      immutable: bool,
      label,
      amountPerChunk: uint256,
      normalisedBalance: uint256,
    },
  ],
  BatchToppedUp: [11, { batchId: hash32, cost: uint256, normalisedBalance: uint256 }],
  BatchDiluted: [12, { batchId: hash32, depth: uint, normalisedBalance: uint256 }],
  BatchLabelled: [13, { batchId: hash32, label }],
  PriceSet: [14, { price: uint256 }],

  /** From the zero address it is a mint, and to it a burn. */
  Transferred: [20, { token: tokenName, from: account, to: account, amount: uint256 }],
  Approved: [21, { token: tokenName, owner: account, spender: account, amount: uint256 }],
  /** ERC-677's second notice of a transfer. It moves nothing. */
  ReceiverCalled: [22, { from: account, to: account, amount: uint256, data: callData }],
  PermitUsed: [23, { owner: account }],
  TokenRenamed: [24, { name: label, symbol: label }],
  Migrated: [25, { holder: account, amount: uint256 }],

  RoleGranted: [30, roleChange],
  RoleRevoked: [31, roleChange],
  StreamCreated: [40, { streamId, ...streamSettings }],
  StreamUpdated: [41, { streamId, ...streamSettings }],
  StreamDeleted: [42, { streamId }],
  /** All that this user may now do: each permission's expiry in seconds, 0 for none and 2^32 − 1 for never. */
  PermissionsSet: [
    43,
    { streamId, user: hash32, publish: uint, subscribe: uint, edit: uint, delete: uint, grant: uint },
  ],

  StreamProtected: [44, { streamId, ...streamProtection }],

  VaultCreated: [50, { vaultId: uint, vault: vaultName, tenant: tenantName, ...vaultSettings }],
  VaultUpdated: [51, { vaultId: uint, vault: vaultName, ...vaultSettings }],
  VaultDeleted: [52, { vaultId: uint, vault: vaultName }],
  TenantCreated: [53, { tenant: tenantName, account, ...tenantSettings }],
  TenantUpdated: [54, { tenant: tenantName, ...tenantSettings }],
  AccessKeyCreated: [55, accessKeyTerms],
  AccessKeyRevoked: [56, { accessKeyId }],
  /** A tenant's account paid for this batch, which the cluster stamps with. */
  BatchAssigned: [57, { batchId: hash32, tenant: tenantName }],

  ChequebookOpened: [70, { issuer: account, chequebook: account }],
  ChequeCashed: [71, { issuer: account, beneficiary: account, cumulativePayout: uint256, amount: uint256 }],

  /** `amount` is the whole stake afterwards. */
  StakeChanged: [72, { overlay: hash32, owner: account, amount: uint256, firstRound: uint }],
  RoundOpened: [73, { round: uint, quorum: uint }],
  PhaseBegan: [74, { round: uint, phase, deadline: uint, due: overlays }],
  PlayerCommitted: [75, { overlay: hash32, commitment: hash32, sealedSample: hash32 }],
  PlayerRevealed: [76, { overlay: hash32, sample: hash32, nonce: hash32 }],
  /** `players` are those who stay in the round, and `selected` those of them that must make a sample. */
  NeighbourhoodDrawn: [
    77,
    { round: uint, anchor: hash32, depth: uint, players: overlays, selected: overlays },
  ],
  ChunksListed: [78, { overlay: hash32, chunks: listedChunks }],
  WinnerDrawn: [79, { round: uint, secondAnchor: hash32, truth: hash32, winner: hash32 }],
  /** These members revealed the sample that the claim proves. */
  StorageProved: [80, { round: uint, anchor: hash32, secondAnchor: hash32, overlays }],
  StakesFrozen: [81, { round: uint, overlays, offence, until: uint }],
  PotPaid: [82, { round: uint, winner: hash32, amount: uint256 }],
  RoundClosed: [83, { round: uint, outcome }],
});

export type Effect = Value<typeof effect>;
export type EffectOf<Type extends Effect['type']> = Extract<Effect, { type: Type }>;
