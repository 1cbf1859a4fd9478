import type { Export } from '../../audit/export-folder.ts';
import { EMPTY, hex } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { isNodeLog, overlayOfNodeLog } from '../../events/localstore.ts';
import { isStampLog } from '../../events/stamps.ts';

const ANSWER_MS = 3000;
const RESTORE_BY_KEY = 'To restore a member, put its keys/node.key into the data folder.';

type Doubts = {
  /** By log, the messages that NATS has beyond the export's. */
  surplus: Map<string, number>;
  /** Whether the folder is that of a node which joined after the export. */
  hasJoined: boolean;
  /** The operator's word that the members are lost. */
  isSure: boolean;
};

/**
 * A restore without a member's key removes the export's members for good. This refuses if they may not be
 * lost.
 */
export async function requireMembersLost(
  bus: Bus,
  exported: Export,
  { surplus, hasJoined, isSure }: Doubts,
): Promise<void> {
  const consequence =
    "This folder holds no key of the export's members, so the restore would remove them all.";
  const overlays = exported.index.manifest.logs
    .filter(({ name }) => isNodeLog(name))
    .map(({ name }) => hex(overlayOfNodeLog(name)));
  const answers = await Promise.all(
    overlays.map((overlay) => bus.request(bus.subject('status', overlay), EMPTY, ANSWER_MS).catch(asValue)),
  );
  const running = overlays.find((_, index) => !(answers[index] instanceof Refusal));
  if (running) {
    const remedy = `${RESTORE_BY_KEY} To add a node, run "skep start" instead.`;
    throw new Refusal('precondition_failed', `${consequence} But member ${running} is running. ${remedy}`);
  }
  const hasLaterFiles = [...surplus.keys()].some(isStampLog);
  if (isSure || !(hasLaterFiles || hasJoined)) return;
  const doubt = hasLaterFiles
    ? 'But NATS shows uploads after the export, whose bytes only they may have.'
    : "But the folder's node joined after the export, so they may still exist.";
  const remedy = `${RESTORE_BY_KEY} If they are all lost, add --remove-members.`;
  throw new Refusal('precondition_failed', `${consequence} ${doubt} ${remedy}`);
}
