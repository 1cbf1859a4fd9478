// The package's public surface. Importing it loads no native module.

export { type Reason, Refusal } from '../base/refusal.ts';
export type { Permission } from '../events/commands.ts';
export {
  ECDSAKeyPairIdentity,
  EthereumKeyPairIdentity,
  generateIdentity,
  Identity,
  identityFrom,
  type KeyPairConfig,
  MLDSAKeyPairIdentity,
} from '../formats/keys/key-pairs.ts';
export { KEY_TYPES, type KeyType } from '../formats/keys/key-types.ts';
export { decryptKeystore, encryptKeystore } from '../formats/keys/keystore.ts';
export type { MessageRef, MessageVerdict } from '../formats/streams/message.ts';
export { partitionOfKey } from '../formats/streams/message-writer.ts';
export type {
  AccessKeyReport,
  ErasureReport,
  MessageErasureReport,
  NewAccessKey,
  ObjectPage,
  ObjectReport,
  RemovalReport,
  TenantReport,
  VaultReport,
  VaultSettings,
  Versioning,
} from '../formats/vaults/reports.ts';
export type { RetentionMode } from '../formats/vaults/retention.ts';
export type { ByteRange, Content } from '../proofs/file-range.ts';
export type { Statement } from '../proofs/statement.ts';
export { type VerifyOptions, verifyReceipt } from '../proofs/verify-receipt.ts';
export type { PermissionReport, StreamReport } from '../rules/ledger/streams/registry.ts';
export type { BatchReport } from './batch-choice.ts';
export type { Purchase } from './batches.ts';
export type { PutOptions } from './files.ts';
export type { LogKey, ReceiptOptions, SavedCheckpoint } from './proofs.ts';
export { type ClientOptions, SkepClient } from './skep-client.ts';
export type { ReaderOptions } from './streams/keyring.ts';
export { type Erasure, type Message, UnreadableMessage } from './streams/page-verifier.ts';
export type { NewKeyReport, SharingReport } from './streams/publisher-keys.ts';
export { type MessageFields, signMessage } from './streams/sign-message.ts';
export type { JoinReport, ReaderReport } from './streams/stream-keys.ts';
export type { PublishOptions, StreamOptions, SubscribeOptions } from './streams/streams.ts';
export { type Gap, Subscription } from './streams/subscription.ts';
export type { AccessKeyOptions } from './vaults/access-keys.ts';
export type { ObjectContent } from './vaults/object-content.ts';
export type { ObjectReceiptOptions } from './vaults/object-receipt.ts';
export type { ObjectData, PutObjectOptions } from './vaults/object-upload.ts';
export type { TenantSettings } from './vaults/tenants.ts';
export type { BypassOptions, ListOptions, OpenObject, VersionOptions } from './vaults/vaults.ts';
