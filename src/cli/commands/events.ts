import type { Command } from 'commander';
import type { FoundEvent } from '../../audit/event-search.ts';
import { quote } from '../../base/refusal.ts';
import { parseTypedTime, wholeNumber } from '../../base/text/units.ts';
import { summaryOf } from '../../events/summary.ts';
import { readData } from '../../formats/ethereum/ethereum-json.ts';
import { addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { batchArgument, checked, referenceArgument, UsageError } from '../arguments.ts';
import { orShort } from '../short-ids.ts';
import { note, printLine } from '../terminal/output.ts';
import { historyCommand, type SourceFlags, withSource } from './audit.ts';

type EventFlags = SourceFlags & {
  log?: string;
  type?: string[];
  since?: number;
  until?: number;
  account?: Buffer;
  batch?: Buffer;
  reference?: string;
  limit?: number;
};

const SUMMARY_LENGTH_MAX = 160;

export function addEventsCommand(program: Command, signal: AbortSignal): void {
  historyCommand(program, 'events', 'list events, oldest first; with --json, one a line')
    .option('--log <name>', 'ledger, vaults, stamps, messages, node, or one log by its name')
    .option('--type <types>', 'such as BatchCreated; several with commas', (text) => text.split(','))
    .option('--since <time>', 'from this time on, or this long ago', checked(parseTypedTime))
    .option('--until <time>', 'up to this time; a date alone is its start, in UTC', checked(parseTypedTime))
    .option(
      '--account <address>',
      'that name this account, or that it signed',
      checked(orShort('user', (text) => readData(text, 'account'))),
    )
    .option('--batch <id>', 'that name this batch', batchArgument)
    .option('--reference <hash>', 'that name this file or chunk', referenceArgument)
    .option('--limit <n>', 'stop after this many', checked(wholeNumber(1)))
    .action(async (flags: EventFlags) => {
      if (Number(flags.since) > Number(flags.until))
        throw new UsageError('--since is later than --until, so no event can match. Swap them.');
      const types = flags.type && (await eventTypesNamed(flags.type));
      const mentions = [
        flags.account,
        flags.batch,
        flags.reference && addressIn(parseReference(flags.reference)),
      ].flatMap((bytes) => bytes || []);
      const { searchEvents } = await import('../../audit/event-search.ts');
      let count = 0;
      await withSource(flags, signal, async (source) => {
        for await (const found of searchEvents(source, { ...flags, types, mentions })) {
          count++;
          if (
            !(await printLine(flags.json ? JSON.stringify(found) : describeEvent(found))) ||
            count === flags.limit
          )
            return;
        }
      });
      if (count === 0) note('No event matches.');
    });
}

async function eventTypesNamed(texts: string[]): Promise<string[]> {
  // The table brings the projections with it, which most commands do not need.
  const { EVENT_TYPES } = await import('../../projections/log-kinds.ts');
  return texts.map((text) => {
    const type = EVENT_TYPES.find((name) => name.toLowerCase() === text.trim().toLowerCase());
    if (type) return type;
    throw new UsageError(`--type: There is no event ${quote(text)}. Give one of ${EVENT_TYPES.join(', ')}.`);
  });
}

function describeEvent({ time, log, index, event }: FoundEvent): string {
  return `${time}  ${log.slice(0, 13).padEnd(13)} ${String(index).padStart(6)}  ${clipped(summaryOf(event))}`;
}

/** Cuts between words, so that no id loses more of its digits. */
function clipped(summary: string): string {
  if (summary.length <= SUMMARY_LENGTH_MAX) return summary;
  return `${summary.slice(0, summary.lastIndexOf(' ', SUMMARY_LENGTH_MAX))} …`;
}
