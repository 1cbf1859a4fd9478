import type { StreamConfig } from 'nats';

/** The fields that servers have gained since nats.js 2 was written. */
type NewerSettings = {
  allow_msg_ttl?: boolean;
  subject_delete_marker_ttl?: number;
  allow_msg_schedules?: boolean;
  allow_msg_counter?: boolean;
  persist_mode?: string;
};

/**
 * The settings under which a stream can drop, alter or add messages, or acknowledge one too early.
 * `max_bytes`, `max_msgs` and `max_msg_size` are not among them: with discard "new" they only refuse.
 */
export function unsafeSettingsOf(config: StreamConfig & NewerSettings): string[] {
  const checks: [unsafe: unknown, setting: string][] = [
    [config.max_age > 0, 'an age limit'],
    [config.max_msgs_per_subject > 0, 'a limit per subject'],
    [config.discard !== 'new', 'discard "old"'],
    [config.retention !== 'limits', `retention "${config.retention}"`],
    [config.storage !== 'file', 'memory storage'],
    // One message with a rollup header erases all that came before it.
    [config.allow_rollup_hdrs, 'rollups allowed'],
    // A message that expires leaves a gap, which nobody can tell from a lost entry.
    [config.allow_msg_ttl, 'per-message TTLs allowed'],
    [config.subject_delete_marker_ttl, 'delete markers'],
    [config.allow_msg_schedules, 'message schedules allowed'],
    [config.allow_msg_counter, 'counters allowed'],
    // The server then acknowledges before it writes, whatever its sync_interval.
    [config.persist_mode === 'async', 'persist mode "async"'],
    [config.no_ack, 'acknowledgements turned off'],
    [config.mirror, 'a mirror'],
    [config.sources?.length, 'sources'],
    [config.subject_transform, 'a subject transform'],
  ];
  return checks.filter(([unsafe]) => unsafe).map(([, setting]) => setting);
}
