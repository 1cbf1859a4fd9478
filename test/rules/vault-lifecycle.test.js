import fc from 'fast-check';
import { expect, test } from 'vitest';
import { partListOf } from '../../dist/events/vaults.js';
import { packPartNumbers, unpackPartNumbers } from '../../dist/formats/vaults/part-numbers.js';
import { abortOf, checkLifecycle, DAY_MS, decideExpiry } from '../../dist/rules/vaults/lifecycle.js';
import { completedParts } from '../../dist/rules/vaults/multipart.js';
import { lifecycleRule } from '../support/vaults.js';

const day = (number) => Date.UTC(2030, 0, number);
const NOON = DAY_MS / 2;
const MARKER = { file: null };
const TAG = { name: 'kind', value: 'log' };

/** It was stored at noon on the first. */
function version(terms) {
  const lock = { retention: null, retainedSince: 0, legalHold: false };
  return {
    key: 'logs/a',
    storedAt: day(1) + NOON,
    file: { size: 10 },
    partList: null,
    tags: [TAG],
    ...lock,
    ...terms,
  };
}
const storedOn = (...days) => days.map((number) => version({ storedAt: day(number) + NOON }));

/** The first event that the rule brings in January, with its day. It comes not a millisecond earlier. */
function firstExpiry(
  rule,
  { versioning = 'enabled', newer = [], isAlone = false, jumps = [], ...terms } = {},
) {
  const decide = (now) =>
    decideExpiry(
      { versioning },
      [lifecycleRule(rule)],
      { version: version(terms), newer, isAlone },
      { time: { now, jumps } },
    );
  for (let number = 2; number <= 31; number++) {
    const event = decide(day(number));
    if (event) return `${event.type} ${number > 2 && decide(day(number) - 1) ? 'before' : 'on'} ${number}`;
  }
  return 'never';
}

test.each([
  [{ currentDays: 3 }, {}, 'DeleteMarkerAdded on 5'],
  [{ currentDays: 3 }, { versioning: 'off' }, 'VersionRemoved on 5'],
  [{ currentDate: day(9) }, {}, 'DeleteMarkerAdded on 9'],
  [{ currentDays: 3, isEnabled: false }, {}, 'never'],
  [
    { currentDays: 3, prefix: 'logs/', tags: [TAG], largerThan: 9, smallerThan: 11 },
    {},
    'DeleteMarkerAdded on 5',
  ],
  [{ currentDays: 3, prefix: 'log/' }, {}, 'never'],
  [{ currentDays: 3, tags: [TAG, { name: 'more', value: '' }] }, {}, 'never'],
  [{ currentDays: 3, tags: [{ ...TAG, value: 'other' }] }, {}, 'never'],
  [{ currentDays: 3, largerThan: 10 }, {}, 'never'],
  [{ currentDays: 3, smallerThan: 10 }, {}, 'never'],
  [{ currentDays: 3 }, { newer: storedOn(2) }, 'never'],
  [{ noncurrentDays: 3 }, {}, 'never'],
  [{ noncurrentDays: 3 }, { newer: storedOn(10, 20) }, 'VersionRemoved on 14'],
  [{ noncurrentDays: 3, noncurrentKept: 2 }, { newer: storedOn(10, 11) }, 'never'],
  [{ noncurrentDays: 3, noncurrentKept: 2 }, { newer: storedOn(10, 11, 12) }, 'VersionRemoved on 14'],
  [{ removesLoneMarkers: true }, { ...MARKER, isAlone: true }, 'VersionRemoved on 2'],
  [{ removesLoneMarkers: true }, { isAlone: true }, 'never'],
  [{ removesLoneMarkers: true }, MARKER, 'never'],
  [{ currentDays: 3 }, MARKER, 'never'],
  [{ currentDays: 3 }, { ...MARKER, isAlone: true }, 'VersionRemoved on 5'],
  [{ currentDays: 3 }, { legalHold: true }, 'never'],
  [{ noncurrentDays: 1 }, { newer: storedOn(2), legalHold: true }, 'never'],
  [
    { noncurrentDays: 1 },
    { newer: storedOn(2), retention: { mode: 'governance', until: day(20) } },
    'VersionRemoved on 20',
  ],
  [
    { noncurrentDays: 1 },
    {
      newer: storedOn(2),
      retention: { mode: 'compliance', until: day(20) },
      jumps: [{ from: day(3), to: day(8) }],
    },
    'VersionRemoved on 25',
  ],
])('the rule %j does to %j what S3 says', (rule, terms, outcome) => {
  expect(firstExpiry(rule, terms)).toBe(outcome);
});

test('an upload is aborted a week after its last part, or earlier by a rule that covers it', () => {
  const upload = { key: 'logs/a', startedAt: day(1) + NOON, activeAt: day(3) + NOON };
  const abort = (terms) => abortOf([lifecycleRule(terms)], upload);
  const idle = { time: day(11), ruleId: '' };
  expect([
    abort({ abortDays: 2 }),
    abort({ abortDays: 20 }),
    abort({ abortDays: 2, prefix: 'x' }),
    abort({ abortDays: 2, isEnabled: false }),
  ]).toEqual([{ time: day(4), ruleId: 'rule' }, idle, idle, idle]);
});

test.each([
  [{}, 'does nothing'],
  [{ noncurrentDays: 36_501 }, 'numbers of days'],
  [{ currentDays: 1, removesLoneMarkers: true }, 'only one of'],
  [{ currentDate: day(1) + 1 }, 'midnight'],
  [{ currentDays: 1, noncurrentKept: 1 }, 'needs NoncurrentDays'],
  [{ currentDays: 1, largerThan: 5, smallerThan: 5 }, 'no object can have'],
  [{ abortDays: 1, tags: [TAG] }, 'only by prefix'],
  [{ removesLoneMarkers: true, tags: [TAG] }, 'no tags'],
])('the rule %j is refused', (terms, problem) => {
  expect(checkLifecycle([lifecycleRule(terms)]).message).toContain(problem);
});

test('any set of part numbers fits its bitmap', () => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.integer({ min: 1, max: 10_000 })), (numbers) => {
      const bitmap = packPartNumbers(numbers);
      expect([unpackPartNumbers(bitmap), bitmap.length <= 1250]).toEqual([
        numbers.toSorted((one, other) => one - other),
        true,
      ]);
    }),
  );
});

test('a version takes exactly the parts that its digest names', () => {
  const stored = [1, 2, 9].map((number) => ({
    number,
    file: { reference: Buffer.alloc(32, number), size: number, redundancyLevel: 0 },
  }));
  const complete = (numbers, listed) =>
    completedParts(
      {
        partNumbers: packPartNumbers(numbers),
        partList: partListOf(listed.map((index) => stored[index].file)),
      },
      stored,
    );
  expect(complete([2, 9], [1, 2])).toEqual([
    { ...stored[1], offset: 0 },
    { ...stored[2], offset: 2 },
  ]);
  for (const [numbers, listed] of [
    [
      [1, 9],
      [1, 2],
    ],
    [
      [2, 9],
      [2, 1],
    ],
    [[2, 3], [1]],
    [[], []],
  ])
    expect(complete(numbers, listed).reason).toBe('invalid_part');
});
