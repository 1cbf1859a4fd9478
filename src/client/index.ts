// The package's public surface. Importing it loads no native module.

export type { Permission } from '../events/commands.ts';
export type { MessageRef, MessageVerdict } from '../events/message.ts';
export { partitionOfKey } from '../events/message-writer.ts';
export {
  ECDSAKeyPairIdentity,
  EthereumKeyPairIdentity,
  generateIdentity,
  Identity,
  identityFrom,
  type KeyPairConfig,
  MLDSAKeyPairIdentity,
} from '../formats/key-pairs.ts';
export { KEY_TYPES, type KeyType } from '../formats/key-types.ts';
export { decryptKeystore, encryptKeystore } from '../formats/keystore.ts';
export type { ByteRange, Content } from '../proofs/file-range.ts';
export type { Statement } from '../proofs/receipt.ts';
export { type Reason, Refusal } from '../refusal.ts';
export type { PermissionReport, StreamReport } from '../rules/registry.ts';
export type { BatchReport, Purchase } from './batches.ts';
export type { PutOptions } from './files.ts';
export type { Message } from './page-verifier.ts';
export { type SavedCheckpoint, verifyReceipt } from './proofs.ts';
export { type MessageFields, signMessage } from './sign-message.ts';
export { type ClientOptions, SkepClient } from './skep-client.ts';
export type { PublishOptions, StreamOptions, SubscribeOptions } from './streams.ts';
export { type Gap, Subscription } from './subscription.ts';
