import type { ServiceEndpoint } from '../../../bus/service.ts';
import { VALIDATOR } from '../../../cluster/protocol/endpoints.ts';
import { MESSAGES } from '../../../cluster/protocol/messages.ts';
import type { GroupKeys, KeyOwner } from '../../../projections/messages/group-keys.ts';
import type { StateCheck } from '../../service.ts';
import { MessageEraser } from './eraser.ts';
import { MessageHistory } from './history.ts';
import { MessageIntake } from './intake.ts';
import { Purger } from './purger.ts';
import type { MessageDeps } from './shards.ts';
import { latestShardOf, shardNamed } from './shards.ts';

/** The validator's work on the messages logs. */
export class MessageService {
  private readonly eraser: MessageEraser;
  private readonly purger: Purger;

  constructor(private readonly deps: MessageDeps) {
    this.eraser = new MessageEraser(deps);
    this.purger = new Purger(deps);
  }

  endpoints(requireValidating: StateCheck): ServiceEndpoint[] {
    const { deps } = this;
    const { messenger } = deps;
    const [intake, history] = [new MessageIntake(deps), new MessageHistory(deps)];
    const keysOf = async ({ streamId }: KeyOwner): Promise<GroupKeys> =>
      (await latestShardOf(deps, { streamId, partition: 0 })).state.keys;
    const writing =
      <Request, Reply>(handle: (request: Request) => Promise<Reply>) =>
      async (request: Request): Promise<Reply> => {
        requireValidating();
        return handle(request);
      };
    return [
      messenger.answer(
        VALIDATOR.accept,
        writing(async ({ log, messages }) => ({ verdicts: await intake.accept(log, messages) })),
      ),
      messenger.answer(VALIDATOR.page, async (query) => ({ page: await history.page(query) })),
      messenger.answer(
        MESSAGES.share,
        writing((share) => intake.share(share).then(() => ({}))),
      ),
      messenger.answer(MESSAGES.key, async ({ groupKeyId: id, recipient, ...owner }) => {
        const keys = await keysOf(owner);
        const statement = await keys.statement(owner, id);
        return {
          statement,
          wrapped: statement && recipient && (await keys.wrapped(owner, statement.groupKeyId, recipient)),
        };
      }),
      messenger.answer(MESSAGES.keys, async ({ from, ...owner }) => ({
        keys: await (await keysOf(owner)).list(owner, from),
      })),
      messenger.answer(MESSAGES.recipients, async ({ groupKeyId: id, ...owner }) => ({
        recipients: await (await keysOf(owner)).recipients(owner, id),
      })),
      messenger.answer(
        MESSAGES.erase,
        writing((request) => this.eraser.erase(request)),
      ),
      messenger.answer(MESSAGES.erasure, async ({ position, ...part }) => ({
        place: await history.erasureAt(part, position),
      })),
      messenger.answer(
        MESSAGES.purge,
        writing(({ log }) => this.purger.purge(log)),
      ),
      messenger.answer(MESSAGES.usage, async ({ log, account }) => {
        const { runner, state } = await shardNamed(deps, log);
        await runner.sync();
        return { used: await state.usedBy(account) };
      }),
    ];
  }

  /** The purge must go on also if a sweep is refused. */
  async upkeep(signal: AbortSignal): Promise<void> {
    await this.eraser.sweep(signal).finally(() => this.purger.round());
  }
}
